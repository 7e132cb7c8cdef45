//! One title to many hosts at once over packed trees: a push if they download it, and a premiere
//! if they play it. An origin coordinates, and the others follow. `docs/laws/push.md` has the rules.

mod coordinator;
mod law;
pub mod packing;
mod parents;
mod receiver;
mod relay;

pub(crate) use self::coordinator::Coordinator;
pub use self::coordinator::{HelperProgress, PlanJob, PlanResult, PreloadStatus, PushStatus};
pub(crate) use self::receiver::{ExpectedRange, PushReceiver, WantedRanges};
use crate::uplink::Priority;

/// Fewer blocks than this are fetched before trees could be set up.
pub(crate) const LEAST_BLOCKS: u32 = 8;

fn priority(is_playing: bool) -> Priority {
    if is_playing { Priority::Premiere } else { Priority::Push }
}
