//! What a helper fetches in order to have its share.

section! {
    HelperTuning

    /// The disk follows the law's fractions averaged over this long, since each change costs
    /// fetching.
    settling_seconds: f64 = 30.0,
    /// Filling runs this far ahead of a viewer: further than the viewer reads ahead from the
    /// origin.
    lead_seconds: f64 = 12.0,
    /// The origin is used only this long after viewers last wanted more than was held.
    scarcity_seconds: f64 = 30.0,
    /// A helper may take from the origin this share of what it has uploaded, so it is a net saving.
    reinvested: f64 = 0.6,
    /// It may also take what its uplink sends in this time, which it needs to get started.
    stake_seconds: f64 = 8.0,
    /// A viewer is counted on to stay this long, a small part of a usual stay.
    stay_seconds: f64 = 40.0,
    /// A viewer's asking is averaged over about this many ticks, since it swings with each block.
    share_ticks: f64 = 10.0,
    /// A share is filled this much deeper than is asked for, since another helper may leave.
    headroom: f64 = 1.25,
    /// A fill that takes longer is given up, so that another source can have it.
    fill_patience_seconds: f64 = 4.0,
}
