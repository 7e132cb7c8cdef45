//! Pushes and premieres over packed trees. `docs/laws/push.md` has the rules.

use tributary_wire::Rate;

section! {
    PushTuning

    /// Hosts' comings and goings are looked at this often, since a push waits for that to start.
    review_seconds: f64 = 0.03,
    /// Capacities and rates are revised this often, which is once for each round of reports.
    step_seconds: f64 = 0.25,
    /// Hosts report this often, which shows a queue before it overflows.
    report_seconds: f64 = 0.25,
    /// A plan is put to use when its hosts have their links, or after this, since some never will.
    linking_seconds: f64 = 1.0,
    /// A stripe lasts this long. Shorter ones cost more acknowledgements; longer ones fill trees
    /// late.
    stripe_seconds: f64 = 0.007,
    /// It has at least this many symbols, which share an acknowledgement.
    least_stripe_symbols: f64 = 2.0,
    /// It has at most this many, which leave in one call to the kernel.
    most_stripe_symbols: f64 = 48.0,
    /// What a tree may make up for after a late timer or a slow disk.
    credit_seconds: f64 = 0.05,
    /// Reports of queues are this stale, so symbols are waited for this much longer.
    lag_margin_seconds: f64 = 0.35,
    /// After a pass, hosts make up their losses for this long before another is thought of.
    rest_seconds: f64 = 1.0,
    /// Trees are fed this much above their plan until queues hold them back, so no uplink idles.
    eagerness: f64 = 1.05,
    /// A backlog of this long would stop a tree. It is several reports, so the rate does not swing.
    stopping_seconds: f64 = 1.5,
    /// A queue in the network counts for this many in a relay, since it soon overflows.
    network_weight: f64 = 2.0,
    /// A tree keeps this share of its rate, which keeps reports of its queues coming.
    least_pace: f64 = 0.05,
    /// A relay whose children get less than this share of their due withholds. An overloaded one
    /// delivers more, and slows its trees by its backlog.
    withholding_share: f64 = 0.25,
    /// That must show for this many steps, since the first reports under a plan are of the last.
    withholding_steps: u32 = 4,
    /// Hosts that arrive together are planned for together, after a lull this long.
    lull_seconds: f64 = 0.06,
    /// Or they are planned for after this long, if they keep coming.
    gathering_seconds: f64 = 0.25,
    /// Capacities that have moved by this factor are planned for. Pacing follows smaller changes.
    drift: f64 = 1.04,
    /// That happens at most this often, since reports must first show the last plan.
    replan_seconds: f64 = 0.5,
    /// Each host adds this, since a plan takes that much longer to find and to tell.
    replan_seconds_per_host: f64 = 0.005,
    /// A new plan for the same hosts must be this much faster, since it costs messages and links.
    worthwhile: f64 = 1.02,
    /// A premiere runs at least at this multiple of its media rate, which builds buffers.
    least_premiere_pace: f64 = 1.08,
    /// It runs at most at this multiple, since more would only load the uplinks.
    most_premiere_pace: f64 = 1.5,
    /// It takes this share of viewers' uplinks, and leaves the rest for repairs.
    premiere_load: f64 = 0.92,
    /// A receiver is dropped after this many periods in silence, which allows for a lost packet.
    silent_periods: f64 = 3.5,
    /// A premiere takes this many viewers. Two can share without trees.
    premiere_viewers: usize = 3,
    /// They must start within this time, or the first is a source for the others anyway.
    premiere_seconds: f64 = 1.0,
    /// A host joins if it lacks a block this near the front, and so gets little that it has.
    near_blocks: u32 = 8,
    /// It stays for one this many times as far, since each change costs a plan.
    loyalty: u32 = 4,
    /// A host with no room for the front stays on if it is within this many blocks of having it.
    cramped_blocks: u32 = 4,
    /// It must have made room this lately, or its reader has stopped.
    cramped_seconds: f64 = 3.0,
    /// A host whose downlink has been full for this many steps would hold the others back.
    slow_steps: u32 = 6,
    /// It is left to fetch by itself if it takes less than this share of the median's rate.
    slow_share: f64 = 0.8,
    /// That lasts this long, since trying it again slows everybody.
    exclude_seconds: f64 = 30.0,
    /// The share of a declared link between ISPs that eager trees may take. They must fit beside
    /// control, since what the link drops is fetched again by each host behind it.
    link_share: f64 = 0.97,
    /// The first guess at the uplink of an origin that declares none: twice a peer's.
    first_origin_uplink: Rate = Rate(8e6),
    /// A resource with a longer queue is full. A shorter one may be a stripe's burst.
    full_seconds: f64 = 0.025,
    /// It is then planned at this share of what it delivers, so that the queue drains.
    draining: f64 = 0.99,
    /// A queue must show for this many steps, since one report may catch a burst.
    full_steps: u32 = 2,
    /// The same for a downlink, whose few parents may all be briefly overloaded at once.
    full_downlink_steps: u32 = 4,
    /// A link that is not used regains this share of what it lacks of the widest, in each step.
    pardon: f64 = 0.05,
    /// A limit's growth in each step just after a queue, when it is best known.
    least_growth: f64 = 0.002,
    /// Its most growth in each step, which the lag of reports still allows.
    most_growth: f64 = 0.5,
    /// Growth speeds up by this factor in each step without a queue.
    haste: f64 = 1.2,
    /// A limit that has grown to this multiple of the last queue's rate was no limit.
    forgotten: f64 = 2.0,
    /// A host on trees looks after its links and news this often, which is within a report's
    /// period.
    tick_seconds: f64 = 0.1,
    /// Off the trees it reports this often, which keeps its place with the coordinator.
    idle_seconds: f64 = 1.0,
    /// A coordinator that has said nothing for this many periods has no more to send.
    coordinator_silence: f64 = 5.0,
    /// Nor is it believed after this long in which nothing came, though there was room.
    dry_seconds: f64 = 3.0,
    /// A viewer that no premiere has taken up in this time plays alone, and a host that wants
    /// nothing stays this long for others' sake.
    patience_seconds: f64 = 4.0,
    /// Off the trees the tracker is asked again this often, since the coordinator may have gone.
    rejoin_seconds: f64 = 5.0,
    /// A viewer starts a premiere by taking its uplink to carry this many copies of the title.
    premiere_copies: f64 = 1.3,
    /// A plan that has been replaced holds this long after its last symbol, while its queues drain.
    drain_seconds: f64 = 3.0,
    /// The host with the lower key dials. After this long the other tries too, as a router may be
    /// closed.
    both_dial_seconds: f64 = 0.5,
    /// A host that there is still no link to after this, which allows for a punch, is reported.
    unreached_seconds: f64 = 2.0,
}
