//! The names and calls of release 1, so that programs written against it keep compiling.
//!
//! Enums, traits, constants and unit structs are re-exported, since a type alias cannot stand in
//! for them in a `use` or as a value.

pub(crate) mod root {
    /// The old name of [`TitleInfo`](crate::TitleInfo).
    #[deprecated = "renamed to `TitleInfo`"]
    pub type Head = crate::TitleInfo;
    /// The old name of [`ManifestPage`](crate::ManifestPage).
    #[deprecated = "renamed to `ManifestPage`"]
    pub type Page = crate::ManifestPage;
    /// The old name of [`CatalogueEntry`](crate::CatalogueEntry).
    #[deprecated = "renamed to `CatalogueEntry`"]
    pub type Listing = crate::CatalogueEntry;
    /// The old name of [`PeerCertificate`](crate::PeerCertificate).
    #[deprecated = "renamed to `PeerCertificate`"]
    pub type Pass = crate::PeerCertificate;
    /// The old name of [`NodeKind`](crate::NodeKind).
    #[deprecated = "renamed to `NodeKind`"]
    pub use crate::NodeKind as Kind;
    /// The old name of [`stats`](crate::stats).
    #[deprecated = "renamed to `stats`"]
    pub mod census {
        /// The old name of [`StatsRequest`](crate::stats::StatsRequest).
        #[deprecated = "renamed to `StatsRequest`"]
        pub use crate::stats::StatsRequest as RollCall;
        pub use crate::stats::*;
        /// The old name of [`PeerStats`](crate::stats::PeerStats).
        #[deprecated = "renamed to `PeerStats`"]
        pub type Vitals = crate::stats::PeerStats;
        /// The old name of [`LoadStats`](crate::stats::LoadStats).
        #[deprecated = "renamed to `LoadStats`"]
        pub type Burden = crate::stats::LoadStats;
        /// The old name of [`ListStreams`](crate::stats::ListStreams).
        #[deprecated = "renamed to `ListStreams`"]
        pub type Browse = crate::stats::ListStreams;
        /// The old name of [`StreamList`](crate::stats::StreamList).
        #[deprecated = "renamed to `StreamList`"]
        pub type Guide = crate::stats::StreamList;
        /// The old name of [`MAX_LISTED_STREAMS`](crate::stats::MAX_LISTED_STREAMS).
        #[deprecated = "renamed to `MAX_LISTED_STREAMS`"]
        pub use crate::stats::MAX_LISTED_STREAMS as MAX_GUIDE;
    }
    /// The old name of [`nat`](crate::nat).
    #[deprecated = "renamed to `nat`"]
    pub mod reach {
        pub use crate::nat::*;

        /// The old name of [`HostCandidates`](crate::nat::HostCandidates).
        #[deprecated = "renamed to `HostCandidates`"]
        pub type Whereabouts = crate::nat::HostCandidates;
        /// The old name of [`PunchRequest`](crate::nat::PunchRequest).
        #[deprecated = "renamed to `PunchRequest`"]
        pub type Knock = crate::nat::PunchRequest;
        /// The old name of [`PunchNotify`](crate::nat::PunchNotify).
        #[deprecated = "renamed to `PunchNotify`"]
        pub type Knocked = crate::nat::PunchNotify;
        /// The old name of [`PeerCandidates`](crate::nat::PeerCandidates).
        #[deprecated = "renamed to `PeerCandidates`"]
        pub type Detour = crate::nat::PeerCandidates;
    }
}

pub(crate) mod tracker {
    /// The old name of [`SignedEntry`](crate::tracker::SignedEntry).
    #[deprecated = "renamed to `SignedEntry`"]
    pub type Entry = crate::tracker::SignedEntry;
    /// The old name of [`HelperAnnounce`](crate::tracker::HelperAnnounce).
    #[deprecated = "renamed to `HelperAnnounce`"]
    pub type Canvass = crate::tracker::HelperAnnounce;
}

pub(crate) mod peer {
    /// The old name of [`Reject`](crate::peer::Reject).
    #[deprecated = "renamed to `Reject`"]
    pub type Refuse = crate::peer::Reject;
    /// The old name of [`Interested`](crate::peer::Interested).
    #[deprecated = "renamed to `Interested`"]
    pub type Want = crate::peer::Interested;
    /// The old name of [`ReadPosition`](crate::peer::ReadPosition).
    #[deprecated = "renamed to `ReadPosition`"]
    pub type Cursor = crate::peer::ReadPosition;
    /// The old name of [`TitleAnnounce`](crate::peer::TitleAnnounce).
    #[deprecated = "renamed to `TitleAnnounce`"]
    pub type Describe = crate::peer::TitleAnnounce;
    /// The old name of [`IspAnnounce`](crate::peer::IspAnnounce).
    #[deprecated = "renamed to `IspAnnounce`"]
    pub type Home = crate::peer::IspAnnounce;
    /// The old name of [`QueueEmpty`](crate::peer::QueueEmpty).
    #[deprecated = "renamed to `QueueEmpty`"]
    pub type Drained = crate::peer::QueueEmpty;
    /// The old name of [`DelayFeedback`](crate::peer::DelayFeedback).
    #[deprecated = "renamed to `DelayFeedback`"]
    pub type Receipt = crate::peer::DelayFeedback;
    /// The old name of [`CorruptBlock`](crate::peer::CorruptBlock).
    #[deprecated = "renamed to `CorruptBlock`"]
    pub type Wrong = crate::peer::CorruptBlock;
    /// The old name of [`HaveRange`](crate::peer::HaveRange).
    #[deprecated = "renamed to `HaveRange`"]
    pub type Run = crate::peer::HaveRange;
}

pub(crate) mod live {
    /// The old name of [`PublishStream`](crate::live::PublishStream).
    #[deprecated = "renamed to `PublishStream`"]
    pub type OnAir = crate::live::PublishStream;
    /// The old name of [`Subscribe`](crate::live::Subscribe).
    #[deprecated = "renamed to `Subscribe`"]
    pub type Tune = crate::live::Subscribe;
    /// The old name of [`Unsubscribe`](crate::live::Unsubscribe).
    #[deprecated = "renamed to `Unsubscribe`"]
    pub type TuneOut = crate::live::Unsubscribe;
    /// The old name of [`StreamStatus`](crate::live::StreamStatus).
    #[deprecated = "renamed to `StreamStatus`"]
    pub type Airing = crate::live::StreamStatus;
    /// The old name of [`GroupAssignment`](crate::live::GroupAssignment).
    #[deprecated = "renamed to `GroupAssignment`"]
    pub type Lineup = crate::live::GroupAssignment;
    /// The old name of [`Heartbeat`](crate::live::Heartbeat).
    #[deprecated = "renamed to `Heartbeat`"]
    pub type Pulse = crate::live::Heartbeat;
    /// The old name of [`ReceiverReport`](crate::live::ReceiverReport).
    #[deprecated = "renamed to `ReceiverReport`"]
    pub type Share = crate::live::ReceiverReport;
    /// The old name of [`Nack`](crate::live::Nack).
    #[deprecated = "renamed to `Nack`"]
    pub type Lack = crate::live::Nack;
    /// The old name of [`GROUP_VIEWERS`](crate::live::GROUP_VIEWERS).
    #[deprecated = "renamed to `GROUP_VIEWERS`"]
    pub use crate::live::GROUP_VIEWERS as VIEWER_SEATS;
}

pub(crate) mod push {
    /// The old name of [`JoinPush`](crate::push::JoinPush).
    #[deprecated = "renamed to `JoinPush`"]
    pub type Enlist = crate::push::JoinPush;
    /// The old name of [`PushMember`](crate::push::PushMember).
    #[deprecated = "renamed to `PushMember`"]
    pub type Recruit = crate::push::PushMember;
    /// The old name of [`PushCoordinator`](crate::push::PushCoordinator).
    #[deprecated = "renamed to `PushCoordinator`"]
    pub type Lead = crate::push::PushCoordinator;
    /// The old name of [`SendProgress`](crate::push::SendProgress).
    #[deprecated = "renamed to `SendProgress`"]
    pub type Tide = crate::push::SendProgress;
    /// The old name of [`SendOrder`](crate::push::SendOrder).
    #[deprecated = "renamed to `SendOrder`"]
    pub type Pour = crate::push::SendOrder;
    /// The old name of [`ParentStats`](crate::push::ParentStats).
    #[deprecated = "renamed to `ParentStats`"]
    pub type Feed = crate::push::ParentStats;
    /// The old name of [`TreePosition`](crate::push::TreePosition).
    #[deprecated = "renamed to `TreePosition`"]
    pub type Branch = crate::push::TreePosition;
    /// The old name of [`LinkCapacities`](crate::push::LinkCapacities).
    #[deprecated = "renamed to `LinkCapacities`"]
    pub type Trunks = crate::push::LinkCapacities;
    /// The old name of [`Preload`](crate::push::Preload).
    #[deprecated = "renamed to `Preload`"]
    pub type Stock = crate::push::Preload;
    /// The old name of [`PreloadAck`](crate::push::PreloadAck).
    #[deprecated = "renamed to `PreloadAck`"]
    pub type Stocking = crate::push::PreloadAck;
    /// The old name of [`MAX_LINK_CAPACITIES`](crate::push::MAX_LINK_CAPACITIES).
    #[deprecated = "renamed to `MAX_LINK_CAPACITIES`"]
    pub use crate::push::MAX_LINK_CAPACITIES as MAX_TRUNKS;
}

pub(crate) mod pricing {
    /// The old name of [`NetworkLocation`](crate::pricing::NetworkLocation).
    #[deprecated = "renamed to `NetworkLocation`"]
    pub type Placement = crate::pricing::NetworkLocation;
    /// The old name of [`MapChanged`](crate::pricing::MapChanged).
    #[deprecated = "renamed to `MapChanged`"]
    pub use crate::pricing::MapChanged as Remapped;
    /// The old name of [`PriceRequest`](crate::pricing::PriceRequest).
    #[deprecated = "renamed to `PriceRequest`"]
    pub type Round = crate::pricing::PriceRequest;
    /// The old name of [`PriceUpdate`](crate::pricing::PriceUpdate).
    #[deprecated = "renamed to `PriceUpdate`"]
    pub type Pricing = crate::pricing::PriceUpdate;
    /// The old name of [`UsageReport`](crate::pricing::UsageReport).
    #[deprecated = "renamed to `UsageReport`"]
    pub type Report = crate::pricing::UsageReport;
}
