//! Neighbours: who they are, and whom to dial.

pub(crate) mod mesh;
pub(crate) mod neighbour;
