//! Finding an uplink from the delay of its queue. `docs/laws/delay.md` derives the law.

use tributary_wire::Rate;

section! {
    EstimatorTuning

    /// The first guess. Much more would flood the slowest uplinks before feedback could say so.
    start: Rate = Rate(320e3),
    /// The least budget, which is enough to keep feedback coming.
    floor: Rate = Rate(32e3),
    /// The same as a share of the best capacity, from which it recovers in time.
    floor_share: f64 = 0.03,
    /// A broadcast's viewer keeps this multiple of what control takes, and so something to relay with.
    least_over_control: f64 = 1.5,
    /// The best capacity is forgotten over this time, since a host may change lines.
    peak_seconds: f64 = 60.0,
    /// The queue to hold above the noise. With none, the uplink would run idle unseen.
    target_seconds: f64 = 0.004,
    /// That target also grows by this many deviations of jitter, which would hide it.
    target_jitters: f64 = 0.6,
    /// The time in which the queue is brought to its target: a few rounds of feedback.
    drain_seconds: f64 = 0.3,
    /// The least share of the capacity that is used meanwhile, so that no receiver starves.
    least_share: f64 = 0.4,
    /// Feedback that comes closer together is taken in one step, which bounds the work.
    step_seconds: f64 = 0.025,
    /// The queue is projected no further past the last feedback, since errors add up.
    blind_seconds: f64 = 0.7,
    /// A measurement that agrees with the capacity moves it over this time, against noise.
    smoothing_seconds: f64 = 0.4,
    /// A queue this long may have met the end of its buffer, where losses look delivered.
    overflow_seconds: f64 = 0.1,
    /// An uplink that overflows is taken to carry this share of what it was sent, as in CUBIC.
    overflow_share: f64 = 0.7,
    /// Fewer links than this may well be congested for reasons of their own.
    crowded_links: usize = 3,
    /// Growth per second just after a queue has shown, when the capacity is best known.
    least_growth: f64 = 0.005,
    /// The most growth per second near a known capacity, where overshooting makes a queue.
    near_growth: f64 = 0.9,
    /// The most growth per second far from one, which finds 100 Mbit/s in two seconds.
    far_growth: f64 = 4.0,
    /// Near a known capacity, growth beyond this rate must be earned by deliveries.
    unearned_growth: f64 = 0.05,
    /// The same below a rate that has arrived before, since a busy host's stall looks like a queue.
    recovery_growth: f64 = 0.4,
    /// That rate is forgotten in this much time with a queue, which a stall does not last.
    confirmed_seconds: f64 = 3.0,
    /// Growth may then reach this multiple of what has arrived in excess of that capacity.
    surplus_gain: f64 = 4.0,
    /// Deliveries up to this multiple of that capacity may be an error of measurement.
    surplus_doubt: f64 = 1.02,
    /// Growth multiplies by e in this time, so a line that has become free is soon filled.
    growth_seconds: f64 = 0.22,
    /// Growth to this multiple of the known capacity makes that stale.
    probing: f64 = 1.03,
    /// A capacity is far beyond the known one at this multiple, and may grow at the fast rate.
    far: f64 = 2.5,
    /// From this share of the peak, and as far above it, the line is likely to end.
    near_peak: f64 = 0.6,
    /// The budget grows only while this share of it is used, since unused growth proves nothing.
    near_use: f64 = 0.65,
    /// The same far from a known capacity, where use lags behind fast growth.
    far_use: f64 = 0.4,
    /// Use is a mean over at least this time, which spans several bursts.
    use_seconds: f64 = 0.1,
    /// It is also a mean over at least this many bytes, which are a few packets on a slow uplink.
    use_bytes: f64 = 4000.0,
    /// A rate counts as kept up after this long. A shorter burst may fit in a buffer.
    delivered_seconds: f64 = 0.2,
    /// The budget stays within this multiple of what feedback has confirmed, in case that is late.
    most_unconfirmed: f64 = 3.5,
    /// The same during a broadcast.
    most_live_unconfirmed: f64 = 1.3,
    /// A standing queue would creep into the bases, so it is emptied this often, as in BBR.
    probe_rtt_every_seconds: f64 = 5.0,
    /// A queue that stays above the target is emptied after this long, and a long one at once.
    probe_rtt_rest_seconds: f64 = 1.5,
    /// That probe aims this far below no queue, or it would never quite get there.
    probe_rtt_depth_seconds: f64 = 0.012,
    /// It aims this far below while it finds a queue that the bases hid.
    deep_probe_rtt_seconds: f64 = 0.04,
    /// A queue this long is too unsteady to judge jitter by.
    calm_seconds: f64 = 0.06,
    /// The delivered rate is measured over at least this span, or jitter would sway it.
    shortest_span_seconds: f64 = 0.06,
    /// It is measured over at most this span, so that it follows a change.
    longest_span_seconds: f64 = 0.9,
    /// A link has a say until its next feedback is overdue, and for at least this long.
    least_fresh_seconds: f64 = 0.15,
    /// It has a say for at most this long, after which its queue is out of date.
    most_fresh_seconds: f64 = 0.7,
    /// No queue holds feedback up for this long, so the receiver is taken to be gone.
    silent_seconds: f64 = 1.5,
    /// A shorter queue cannot be told from late timers.
    noise_seconds: f64 = 0.002,
    /// Nor can one within this many deviations of jitter, which covers 99% of normal noise.
    noise_jitters: f64 = 2.5,
    /// Until jitter has been measured, it is taken to be that of Wi-Fi.
    first_jitter_seconds: f64 = 0.004,
    /// The most jitter that is believed, or a queue that swings would raise its own thresholds.
    most_jitter_seconds: f64 = 0.01,
    /// A burst that is over sooner says nothing of the rate.
    shortest_burst_seconds: f64 = 0.03,
    /// Over this many deviations of jitter, a rate is good to a few percent.
    steady_jitters: f64 = 50.0,
    /// A delay that stays level for this long may be a longer route, and is tried by sending less.
    level_seconds: f64 = 0.45,
    /// That trial lasts this long, in which a queue would drain.
    trial_seconds: f64 = 0.3,
    /// No router's buffer is this short, so a gentle trial will do.
    short_seconds: f64 = 0.02,
    /// The share of the capacity that a gentle trial sends, which receivers hardly notice.
    gentle_share: f64 = 0.85,
    /// The same for other trials. A full buffer stays level until we send less than others leave.
    hard_share: f64 = 0.3,
    /// A route seldom grows by more than this, so such a delay gets a much longer trial.
    long_seconds: f64 = 0.12,
    /// That longer trial, which outlasts most bursts of other traffic.
    long_trial_seconds: f64 = 20.0,
    /// The least of many noisy samples is far below their mean, so a base falls only over this
    /// time.
    base_fall_seconds: f64 = 0.3,
    /// For the same reason, it rises by this share of the jitter with each sample.
    base_rise_jitters: f64 = 0.005,
    /// A link's own queue passes for its route over this time, which is all that tells them apart.
    own_queue_seconds: f64 = 20.0,
    /// A receiver gives feedback this often. More often would cost a slow uplink too much.
    feedback_seconds: f64 = 0.08,
    /// Until this many symbols have come, it waits up to three times as long.
    feedback_symbols: u32 = 6,
    /// The least delay is of symbols this recent, or feedback would lag behind a growing queue.
    recent_seconds: f64 = 0.04,
}
