//! What a viewer asks for, from whom, and when.

section! {
    FetchTuning

    /// Deadlines are looked at this often, which is well within the margin of safety.
    plan_seconds: f64 = 0.1,
    /// News is gathered for this long between plans, since each takes CPU and messages.
    plan_gap_seconds: f64 = 0.05,
    /// The same while a reader is waiting, when the gap would limit its rate.
    hurried_plan_gap_seconds: f64 = 0.002,
    /// A reader works on this many blocks at once, so that every neighbour has one to send.
    open_blocks: usize = 24,
    /// Or it works on this much media, if that is more.
    open_seconds: f64 = 5.0,
    /// A reader fails when nothing has come for this long, which outlasts an origin's restart.
    starvation_seconds: f64 = 15.0,
    /// Peers get this long to say what they hold before the origin is asked to read ahead.
    introduction_seconds: f64 = 1.0,
    /// The playback clock runs this much fast at first, which builds a player's buffer.
    early_haste: f64 = 0.05,
    /// It does so until it leads by this much, which covers a change of sender.
    cushion_seconds: f64 = 1.5,
    /// After that it only stays ahead of a player whose own clock is fast.
    steady_haste: f64 = 0.002,
    /// A player starts with a little in hand, so it stalls only this long after the lead is used
    /// up.
    grace_seconds: f64 = 0.5,
    /// How far ahead peers may fill with what they can spare. An abandoned play wastes this much.
    read_ahead_seconds: f64 = 60.0,
    /// The same under a goal for viewers' rates, which may ask for more than the media rate.
    prefetch_seconds: f64 = 600.0,
    /// A reader gets a block at least this often, since players give a silent connection up.
    most_silent_seconds: f64 = 20.0,
    /// A premiere runs at most this far ahead of the clock, so that latecomers can still join it.
    premiere_ahead_seconds: f64 = 12.0,
    /// Trees would bring a block too late if it is due within its own playing time and this.
    premiere_lead_seconds: f64 = 0.6,
    /// The origin's symbols should be in this early, which covers the next plan and decoding.
    safety_seconds: f64 = 0.15,
    /// Peers are planned to finish this long before that, so that a small delay wastes nothing.
    slack_seconds: f64 = 0.15,
    /// A slow origin is asked earlier, but no earlier than this, or peers would get no chance.
    most_transfer_seconds: f64 = 2.0,
    /// Only against an origin that takes longer than this for a block may peers try for a late one.
    slow_origin_seconds: f64 = 0.5,
    /// The origin sends what nobody else has this far ahead, which leaves time to pass it on.
    origin_ahead_seconds: f64 = 8.0,
    /// Viewers whose clocks agree reach that horizon up to this far apart, so one hears of the
    /// other.
    horizon_spread_seconds: f64 = 0.8,
    /// A download leaves the origin to its trees until a block has held it up for this long.
    held_up_seconds: f64 = 2.0,
    /// It waits this long if a neighbour holds the block, and so can be expected to send it.
    held_up_by_holder_seconds: f64 = 5.0,
    /// A neighbour's word that it is fetching a block holds others back this long, in case it
    /// fails.
    fetching_seconds: f64 = 4.0,
    /// A cheaper viewer is waited for until the block is this near, which leaves time for another.
    cheaper_until_seconds: f64 = 3.0,
    /// An allowance is spent in grants of at least this many symbols, since messages cost too.
    least_costly_grant: u32 = 16,
    /// A block that trees have spoilt is compared with this many of the origin's symbols at a time.
    /// Every host behind the liar asks, so more would hold the trees up for longer.
    sample_symbols: u32 = 16,
    /// A block that holds its player up is asked for with this share more, since making up for a
    /// loss would take another round trip. It covers twice the loss of a bad line.
    late_spare: f64 = 0.1,
    /// A link is granted what it delivers in this time, besides a round trip. More would let a slow
    /// link hold blocks up; less would take more messages.
    window_seconds: f64 = 0.5,
    /// How much of its unused rate a costly link may catch up on: more than a block's time.
    credit_seconds: f64 = 1.5,
    /// Even the slowest link is tried with this many symbols, or its pace would stay unknown.
    least_window: u32 = 4,
    /// A link's pace is an average over this much busy time, which spans its sender's turns.
    pace_seconds: f64 = 1.0,
    /// Symbols per second expected of a new link. Too many cost little, as late grants are
    /// withdrawn.
    first_pace: f64 = 300.0,
    /// The same for an origin, so that a whole block fits in its first window.
    first_origin_pace: f64 = 2000.0,
    /// That guess weighs as much as this much experience, so it is soon forgotten.
    first_pace_seconds: f64 = 0.05,
}
