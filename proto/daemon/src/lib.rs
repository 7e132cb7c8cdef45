//! What Tributary's daemons share: settings, logs, shutdown, HTTP, and membership of a swarm.

pub mod clock;
pub mod data_dir;
pub mod goal_log;
pub mod http;
pub mod interfaces;
mod json_log;
pub mod member;
pub mod process;
pub mod rate_limit;
pub mod resources;
pub mod settings;
pub mod shelf;
pub mod tcp_probe;
pub mod text;
