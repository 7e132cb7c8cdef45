//! Broadcasts over Mutualcast trees. `docs/laws/live.md` derives the law.

section! {
    LiveTuning

    /// The period of the primal step, which is half a generation.
    tick_seconds: f64 = 0.05,
    /// No byte plays before its generation is whole, and each generation costs a signature.
    generation_seconds: f64 = 0.1,
    /// With no input, an empty generation this often shows that the broadcast is still on.
    idle_seconds: f64 = 0.5,
    /// A packet should take no longer than this on the slowest uplink, since each hop adds that.
    packet_seconds: f64 = 0.01,
    /// A stream above this share of its allowed rate is taken to follow it, as encoders lag.
    least_following: f64 = 0.6,
    /// One above this multiple of it plainly does not.
    most_following: f64 = 1.5,
    /// One that has stayed below for this long leaves the rest to its room.
    modest_seconds: f64 = 3.0,
    /// It keeps this multiple of its rate, so that it can grow again.
    modest_growth: f64 = 1.3,
    /// Budgets grow only while they are used, so room for a better rendition is probed for this
    /// long.
    probe_seconds: f64 = 4.0,
    /// It is probed for this often, since a probe's repair symbols are wasted.
    probe_every_seconds: f64 = 30.0,
    /// Until its uplink shows a queue, a peer takes it to carry this multiple of what is asked.
    optimism: f64 = 1.25,
    /// A root speaks once in this many of its members' periods, since only its death is urgent.
    heartbeat_periods: f64 = 2.0,
    /// A relay is dropped after this many of its periods in silence, which allows for a lost
    /// packet.
    relay_silence: f64 = 3.0,
    /// A viewer is dropped after this many, since feeding a dead one costs little.
    viewer_silence: f64 = 12.0,
    /// A member that has been there this long holds enough to help a newcomer catch up.
    established_seconds: f64 = 3.0,
    /// Relays are loaded this far before dearer ones are used, which leaves them room for repairs.
    /// The origin is called on then too, as it takes a moment to link.
    easy_load: f64 = 0.9,
    /// It is let go this long after, so that its links do not come and go.
    origin_seconds: f64 = 30.0,
    /// The weight of one generation in a viewer's loss rate. Until that rate has caught up, nearly
    /// every generation is asked for again; with more, a room's brief overloads would pass for
    /// loss.
    loss_gain: f64 = 0.04,
    /// A new member's rate starts as if this many reports had found no loss.
    first_tallies: f64 = 2.0,
    /// Repair symbols cover the mean loss and this many deviations. A generation that falls short
    /// holds up the next two, and those of every group below.
    repair_deviations: f64 = 3.0,
    /// One report counts for at most twice that rate and this, since more is an outage.
    most_leap: f64 = 0.02,
    /// That rate is out of date when it would have cost this many of the symbols that all came.
    surprise: f64 = 3.0,
    /// A viewer that misses this much more of the stream than most do has a full downlink, and would
    /// lose what it should relay.
    outlier_loss: f64 = 0.15,
    /// A member whose link has fallen behind is a last resort for this long. Such a link often
    /// catches up for a moment, and each new try makes the whole group late.
    slow_seconds: f64 = 5.0,
    /// A root sends this much of the stream at once, and the rest only as fast as its trees carry.
    burst_seconds: f64 = 0.3,
    /// It also waits while its own uplink is this far behind, well before symbols expire there.
    most_queued_seconds: f64 = 0.25,
    /// When a symbol has waited this long, the root goes on from the latest key frame.
    most_backlog_seconds: f64 = 3.0,
    /// Requests for one generation that come within this are taken to have one cause. It outlasts
    /// an answer's way through a busy relay, or the whole group would be sent that twice.
    shared_nack_seconds: f64 = 0.5,
    /// Answers that would wait this long need the uplink more than the depth-1 tree does.
    pressed_seconds: f64 = 0.1,
    /// Requests are ignored while earlier answers would take this long to leave, as theirs would be
    /// late.
    most_repair_seconds: f64 = 0.2,
    /// A root is given up after this many of its periods in silence, which allows for a lost
    /// packet.
    root_silence: f64 = 3.0,
    /// A new root has this long to connect and speak, which allows for a punch.
    introduction_seconds: f64 = 2.0,
    /// A viewer that is held up this far behind its group goes on from a later key frame. By then it
    /// has asked neighbours, its root and the origin.
    give_up_seconds: f64 = 6.0,
    /// A newcomer waits only this long for a generation from before it came.
    catch_up_seconds: f64 = 1.5,
    /// A request is repeated after this and one and a half round trips.
    retry_seconds: f64 = 0.1,
    /// A viewer that is this much later than it has been takes a lower rendition. One whose uplink
    /// carries the stream waits twice as long, so that the weak leave an overloaded group first.
    step_down_seconds: f64 = 1.25,
    /// It tries a better one after this long in time, and twice as long after each failure.
    step_up_seconds: f64 = 15.0,
    /// A newcomer fetches the seconds before the last key frame for this long. After that it would
    /// have been quicker to wait for new ones.
    history_seconds: f64 = 4.0,
    /// A generation's last symbols are waited for at least this long, since trees differ in delay.
    least_patience_seconds: f64 = 0.03,
    /// To that comes this multiple of the longest that they have lately taken.
    patience_margin: f64 = 1.1,
    /// That longest wait is forgotten over this time.
    lag_memory_seconds: f64 = 1.5,
    /// No more of it than this is remembered once the relay's queue has gone.
    most_usual_lag_seconds: f64 = 0.2,
    /// It counts for at most this, after which a relay would have dropped them.
    most_patience_seconds: f64 = 1.0,
    /// A room keeps its uplinks full, so there they are waited for this much longer.
    room_patience_seconds: f64 = 0.27,
    /// What they are expected to take before that is measured, while relays find their uplinks.
    first_lag_seconds: f64 = 0.15,
    /// The least time between words to the tracker about one broadcast, which bounds its load.
    tell_seconds: f64 = 0.5,
    /// The tracker hears of a stream's rate when it has changed by this factor. It judges every
    /// head by that.
    telling_rate_change: f64 = 1.1,
    /// It hears of an uplink when that has changed by this factor, which may change groups.
    telling_change: f64 = 1.3,
    /// A broadcast from which nothing has come for this long is over. It outlasts a change of root.
    silence_seconds: f64 = 6.0,
    /// The same once the tracker says that it is over: two idle generations and a little. A source
    /// that is restarting gets as long to go on air again.
    doubted_silence_seconds: f64 = 1.2,
    /// A peer that has not found its uplink is taken to have this many copies of the stream.
    assumed_copies: f64 = 1.35,
    /// No uplink counts for more, so that one peer's word cannot put everybody behind it.
    most_copies: f64 = 8.0,
    /// A head should have this many copies for each group that it feeds, since repairs add to one.
    head_copies: f64 = 1.15,
    /// One that has less than this left for repairs and control is replaced, if another has more.
    margin_copies: f64 = 0.5,
    /// For each group that it feeds, a viewer keeps this much more out of what it offers as a relay.
    reserve_copies: f64 = 0.4,
    /// The source keeps more, since everybody suffers when it is overloaded.
    source_margin_copies: f64 = 1.5,
    /// An ISP gets groups of its own with this many viewers. Fewer could not feed further groups.
    least_local_viewers: usize = 3,
    /// A peer that has been complained of feeds nobody for this long, in which a dead one is
    /// noticed.
    suspect_seconds: f64 = 15.0,
}
