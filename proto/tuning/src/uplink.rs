//! Selling the uplink to the services, and scheduling their symbols.

use tributary_wire::Rate;

section! {
    UplinkTuning

    /// A service's use of the uplink is averaged over this long, which spans a key frame's burst.
    use_seconds: f64 = 1.5,
    /// An unproven relay offers more after carrying more for this long, which spans a key frame.
    recent_use_seconds: f64 = 1.0,
    /// An uplink that has never had a queue is taken to carry this multiple of what it has
    /// delivered. An estimate grows only while there is more to send, so somebody has to ask for
    /// more.
    optimism: f64 = 1.5,
    /// The least that such an uplink offers to live streams. More would flood the slowest.
    first_live_rate: Rate = Rate(200e3),
    /// The same for titles. The origin pays for every moment of a slower start, and a viewer's
    /// buffer hides the brief queue of a wrong guess.
    first_playback_rate: Rate = Rate(1e6),
    /// The same for pushes, which have no deadlines to miss.
    first_push_rate: Rate = Rate(4e6),
    /// Bursts of live packets come and go. A backlog that stands for this long is overload.
    standing_seconds: f64 = 0.2,
    /// Such a backlog is worked off in this time, by offering less.
    drain_seconds: f64 = 1.0,
    /// A room keeps its uplinks full, so there a backlog must stand longer.
    room_standing_seconds: f64 = 0.4,
    /// It is also worked off more slowly, since every stream in the room gives way for it.
    room_drain_seconds: f64 = 5.0,
    /// An uplink's brief lows are not worth a new plan, so a push's budget falls over this time.
    falling_seconds: f64 = 0.8,
    /// What latecomers and repairs may take of an uplink that a title's trees have filled.
    grants_share: f64 = 0.2,
    /// A wake-up costs as much as several packets, and a burst queues for as long as it stands for.
    burst_seconds: f64 = 0.02,
    /// What a late timer may make up for, besides a packet.
    lateness_seconds: f64 = 0.015,
    /// Control traffic is averaged over this long, which spans the periods of its messages.
    overhead_seconds: f64 = 1.0,
    /// A hard goal's rate can be saved up for this long, since viewers ask for whole blocks.
    rate_limit_seconds: f64 = 1.0,
    /// A link whose live packets have waited this long is more than briefly congested.
    congested_seconds: f64 = 0.15,
    /// A backlog of live packets wakes the driver no more often than this, to save CPU.
    live_wake_seconds: f64 = 0.002,
    /// How much of its unused rate a link may catch up on, since grants come in lumps.
    credit_seconds: f64 = 0.5,
    /// The law takes about this long to give a new viewer its rate, just when its buffer is
    /// emptiest. Until then it counts as within its rate, and its deadlines speak for it.
    welcome_seconds: f64 = 3.0,
    /// A slow link that took more of its rate at once would then be silent long enough to seem
    /// dead.
    most_burst_seconds: f64 = 0.06,
    /// A download gets a turn at least this often, since playlists and subtitles are downloads too.
    bulk_patience_seconds: f64 = 0.25,
}
