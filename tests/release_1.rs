//! Every item that release 1 made public can still be named, with its fields, variants and methods.
//! This is checked as the file compiles.

#![allow(deprecated, unused_imports, dead_code, clippy::let_unit_value)]

/// Methods and constants. Generic methods are left to `.ci/release-1`.
macro_rules! members {
    ($owner:ty: $($member:ident)*) => {
        const _: fn() = || { $(let _ = <$owner>::$member;)* };
    };
}

macro_rules! fields {
    ($owner:ty: $($field:tt)*) => {
        const _: fn(&$owner) = |it| { $(let _ = &it.$field;)* };
    };
}

/// An enum that has grown fails too, unless `..` says that it was free to.
macro_rules! variants {
    ($owner:ident $(<$of:ty>)?: $($variant:ident)* ..) => {
        const _: fn(&$owner $(<$of>)?) = |it| match it { $($owner::$variant { .. } => {})* _ => {} };
    };
    ($owner:ident: $($variant:ident)*) => {
        const _: fn(&$owner) = |it| match it { $($owner::$variant { .. } => {})* };
    };
}

mod coding {
    use tributary_coding::{
        Assembly, Attempt, Block, Draft, Generation, Marks, Place, Symbol, Unfinished,
    };

    members!(Assembly<()>: new add finish liars);
    variants!(Attempt: Verified NeedsMore Mismatch);
    members!(Block: whole share bytes memory);
    members!(Draft: new room symbols push seal);
    members!(Generation: finish count size symbol rest open);
    fields!(Marks: tables follows_gap is_last);
    variants!(Unfinished: NeedsMore Spoilt);
}

mod control_goals {
    use tributary_control::goals::{Goal, GoalStatus, Portal, Weight};

    fields!(Goal: bound weight);
    members!(Goal: new is_hard);
    fields!(GoalStatus: state goal bound_now load surcharge);
    members!(Portal: set_goal handle_round status);
    variants!(Weight: Relative Absolute);
}

mod control_live {
    use tributary_control::live::{Broadcast, LiveEvent, LiveStatus, Marks, TreeStatus};

    fields!(Broadcast: name room weight);
    members!(Broadcast: new);
    variants!(LiveEvent: OnAir Taken Tuned NotOnAir Packets Ended ..);
    fields! {
        LiveStatus: name room is_source rate input_rate allowed_rate head trees repairs_asked gaps
        lies
    }
    fields!(TreeStatus: relay rate);
}

mod control_packing {
    use tributary_control::packing::{
        MAX_DEPTH, MAX_TREES, Network, Packed, Packing, Push, Resource, Tree, pack,
    };

    members!(Network<u32>: place limit separate isp capacity);
    fields!(Packed<u32>: trees rate unreached);
    members!(Packing<u32, u32>: pushes loads cross_isp largest_degree);
    fields!(Push<u32>: sources receivers size);
    variants!(Resource<u32>: Uplink Downlink Link ..);
    members!(Tree<u32>: number weight parents roots depth);
}

mod control_status {
    use tributary_control::status::{
        HardGoal, NeighbourStatus, PeerStatus, Prices, Received, TitleStatus,
    };

    variants!(HardGoal: OriginLoad IspCost ..);
    fields! {
        NeighbourStatus: id kind cost received rate_in rate_out uplink_price storage_price
        share_price round_trip_ms
    }
    fields! {
        PeerStatus: id kind received on_trees sent uplink stored storage liars_dropped stalls prices
        isp allowance waiting_for neighbours titles live
    }
    fields!(Prices: uplink storage origin isp viewer slack);
    fields!(Received: from_origin from_viewers from_helpers);
    fields!(TitleStatus: id stored fraction share_price need_price buffer_seconds);
}

mod control_tracker {
    use tributary_control::tracker::{
        Attainment, Caller, Catalogue, ClusterStatus, News, POST_PERIOD, Tracker, TrackerId,
        Violation,
    };

    fields! {
        Attainment: origin_load isp_cost viewer_rate viewer_goal slack origin_price isp_price
    }
    fields!(Caller: peer seen own);
    members!(Catalogue: paths list);
    fields!(ClusterStatus: connected trackers caught_up guests);
    variants!(News: Replaced Knocked ..);
    members! {
        Tracker: broadcasts join_cluster cluster_status post handle_letter poll_news pass_knock
        answer_knock roll inflows set_viewer_goal set_locality attainment poll deadline new
        catalogue swarms handle_joined handle_left handle_moved drop_orphans poll_message
        handle_message
    }
    fields!(TrackerId: 0);
    fields!(Violation: 0);
}

mod control {
    use tributary_control::{
        Action, BlockRef, Burst, Dismissal, Finished, LinkId, Motion, Origin, Outlet, PACKING,
        Pace, Parcel, Peer, PeerConfig, Placed, Placing, Planned, Planning, Playhead, PushStatus,
        Read, ReaderId, SYMBOL_WIRE_BYTES, Stalls,
    };

    variants! {
        Action: Send Tell Dial Close Finish Abandon Deepen Trim SavePage DropPage FindPage DropTitle
        Starve
    }
    fields!(BlockRef: title index);
    fields!(Burst: link grant block ids then);
    variants!(Dismissal: Unneeded Full Liar);
    variants!(Finished: Verified NeedsMore Mismatch);
    fields!(LinkId: 0);
    variants!(Motion: Playing Paused Seeking Stalled ..);
    members! {
        Origin: join_trees handle_identified handle_dial_failed handle_joined handle_parcel
        poll_planning handle_planned place placing pushes new set_goal goal peers handle_tracker
        handle_connected add_title remove_title handle_message handle_disconnected handle_lost
        poll_action deadline sent
    }
    variants!(Pace: Playback Download);
    fields!(Parcel: header symbol);
    members!(Parcel: wire_bytes);
    members! {
        Peer: handle_symbols handle_finished handle_liar handle_page restore handle_lost broadcast
        write_live allowed_rate set_ambition tune tune_out poll_live open_survey page_of adopt_file
        release_file handle_connected handle_disconnected handle_dial_failed handle_joined
        handle_tracker handle_message status waiting_for fractions holds_whole head_of decodes
        share_to_keep handle_parcel new first_share_id open_reader advance_reader handle_playhead
        close_reader handle_disk poll_action deadline
    }
    fields! {
        PeerConfig: helper upload storage neighbours choking fills canvasses tick relay_worth
        premieres
    }
    fields!(Placed: id done share is_lost);
    fields!(Placing: helpers);
    members!(Planning: run);
    fields!(Playhead: seconds speed motion);
    fields!(PushStatus: title is_premiere sources receivers trees rate block blocks);
    fields!(Read: head bytes segment pace);
    fields!(ReaderId: 0);
    fields!(Stalls: count seconds);
}

mod daemon_beacon {
    use tributary_daemon::beacon::serve;
}

mod daemon_clock {
    use tributary_daemon::clock::Clock;

    members!(Clock: start now instant);
}

mod daemon_data_dir {
    use tributary_daemon::data_dir::{DataDir, DataError, random_bytes, write_private};

    members!(DataDir: open locate path identity adopt);
    variants!(DataError: NoDefault InUse Io Identity);
}

mod daemon_footing {
    use tributary_daemon::footing::{Defaults, Footing};

    fields!(Defaults: name udp_port http_port max_connections);
    fields!(Footing: data endpoint listener addresses);
    members!(Footing: take);
}

mod daemon_goal_log {
    use tributary_daemon::goal_log::GoalLog;

    members!(GoalLog: new note);
}

mod daemon_http {
    use tributary_daemon::http::{
        BindError, ISP_PORTAL_PORT, ListedTitle, MEDIA_SERVER_PORT, PEERD_PORT, Page, Sample,
        Status, TITLES_PER_PAGE, TRACKER_PORT, TitlesQuery, Token, WebOrigin, bind, serve,
        serve_with, status_routes, status_routes_with,
    };

    fields!(Page: html files);
    members!(Sample: OTHER gauge counter seconds superseded);
    fields!(TitlesQuery: after);
    members!(Token: require find authorization);
}

mod daemon_interfaces {
    use tributary_daemon::interfaces::own_addresses;
}

mod daemon_member {
    use tributary_daemon::member::{Credentials, Event, Member, Refused};

    members!(Credentials: read tracker);
    variants! {
        Event: Joined TrackerLost Tracker Connected Disconnected DialFailed Message Datagram
    }
    members! {
        Member: new announce_when_ready is_joined tracker_keeps_up wait poll_event flush send dial
        dismiss leave wire_total
    }
    variants!(Refused: Ticket OtherTracker);
}

mod daemon_process {
    use tributary_daemon::process::{Shutdown, UsageError, announce_ready, run, say};

    members!(Shutdown: wait is_requested request);
    fields!(UsageError: 0);
}

mod daemon_rate_limit {
    use tributary_daemon::rate_limit::RateLimit;

    members!(RateLimit: new allows);
}

mod daemon_settings {
    use tributary_daemon::settings::{Common, Oversight, read_ticket};

    fields!(Common: listen advertise http data config exit_with_stdin);
}

mod daemon_shelf {
    use tributary_daemon::shelf::{Shelf, SymbolOutlet};

    members!(Shelf: new with_loads insert invalidate poll_load loaded poll_lost);
    fields!(SymbolOutlet: shelf member);
}

mod daemon_text {
    use tributary_daemon::text::{FileError, TomlFile, read_text};

    fields!(FileError: path line cause);
    members!(TomlFile: read);
}

mod daemon {
    use tributary_daemon::page;
}

mod isp_portal {
    use tributary_isp_portal::{IspMap, command, main};

    members!(IspMap: from_toml place);
}

mod media_server {
    use tributary_media_server::{command, main};
}

mod peerd {
    use tributary_peerd::{command, main};
}

mod testbed_optimum {
    use tributary_testbed::optimum::{
        Link, Optimum, Store, Swarm, Unsolved, Uploader, Video, Viewer, ViewerGoal,
    };

    fields!(Link: uploader viewer cost);
    fields!(Optimum: slack origin cost);
    variants!(Store: Chosen Fixed);
    fields!(Swarm: videos viewers uploaders links origin_goal cost_goal);
    members!(Swarm: solve);
    variants!(Unsolved: Infeasible Solver);
    fields!(Uploader: uplink store);
    fields!(Video: rate size viewer_goal);
    fields!(Viewer: video origin_cost);
    fields!(ViewerGoal: share softness);
}

mod testbed {
    use tributary_testbed::main;
}

mod tracker {
    use tributary_tracker::{command, main};
}

mod transport {
    use tributary_transport::{
        BindError, CloseReason, ConnectionId, Endpoint, Event, Farewell, Traffic,
    };

    variants!(BindError: InUse Refused Crypto);
    variants!(CloseReason: Told Silent WrongKey Failed);
    fields!(ConnectionId: 0);
    members! {
        Endpoint: bind local_address dial punch poll_punch handle_moved remote_address has_backlog
        datagram_room close close_all round_trip traffic sent poll_event wait flush
    }
    variants!(Event: Connected Frame Datagram Closed);
    members!(Event: connection);
    variants!(Farewell: Done Stopping NotAdmitted Full Violation Duplicate ..);
    fields!(Traffic: sent received);
}

mod wire_census {
    use tributary_wire::census::{Browse, Burden, Guide, MAX_GUIDE, RollCall, Vitals};

    fields!(Browse: request after);
    fields!(Burden: load goal bound);
    fields!(Guide: request broadcasts);
    fields! {
        Vitals: seconds received sent stalls stalled_seconds is_active stored storage uplink_price
        storage_price
    }
}

mod wire_live {
    use tributary_wire::live::{
        Airing, Lack, Lineup, MAX_NAME_BYTES, OnAir, Pulse, Share, Tune, TuneOut, VIEWER_SEATS,
        is_valid_name,
    };

    fields!(Airing: name source);
    fields!(Lack: group generation held direct);
    fields!(Lineup: group name run source room head has_foreign_head seats);
    fields!(OnAir: name run room rate uplink);
    fields!(Pulse: group next key rate seasoned needs_origin period_ms);
    fields!(Share: group spare pool claim weight deaf tally period_ms);
    fields!(Tune: name uplink avoid);
    fields!(TuneOut: name);
}

mod wire_peer {
    use tributary_wire::peer::{
        Bid, Cancel, Class, Cursor, Describe, Drained, Fetching, Grant, Have, Hello, Home, Offer,
        PageRequest, PeerMessage, Receipt, Refuse, Run, Want, Wrong,
    };

    fields!(Bid: title media_rate pull ceiling tolerance);
    fields!(Cancel: grant);
    variants!(Class: Playback Bulk Fill);
    fields!(Cursor: playing next end);
    fields!(Describe: head);
    fields!(Drained: through);
    fields!(Fetching: title block);
    fields!(Grant: number title block first_id count class due_in_ms);
    fields!(Have: title first_id runs);
    fields!(Hello: pass);
    fields!(Home: isp);
    fields!(Offer: title rate state uplink_price share_price storage_price wants_receipts);
    fields!(PageRequest: title index);
    variants! {
        PeerMessage: Hello Describe Want Have Fetching PageRequest Page Grant Cancel Refuse Drained
        Receipt Wrong Bid Offer Home Pulse Share Lack Progress Route Tide Pour ..
    }
    fields!(Receipt: sent arrived least_delay);
    fields!(Refuse: grant);
    fields!(Run: start end depth);
    members!(Run: WHOLE);
    fields!(Want: title cursors);
    fields!(Wrong: title block);
}

mod wire_pricing {
    use tributary_wire::pricing::{
        GoalState, IspId, Locate, Located, MAX_COSTS, MAX_LOCATED, Placement, Prices, Pricing,
        Remapped, Report, Round, ViewerGoal,
    };

    variants!(GoalState: Unset Met Binding Rationed);
    fields!(IspId: 0);
    members!(IspId: of);
    fields!(Locate: members);
    fields!(Located: members);
    fields!(Placement: isp name costs foreign);
    members!(Placement: cost_from);
    fields! {
        Prices: origin isp slack viewer_goal allowance has_goals origin_is_rationed cost_is_rationed
    }
    fields!(Pricing: state surcharge error weight allowance);
    fields! {
        Report: media_rate target fed goal_price is_hopeless cost origin_reach cost_reach
        measured_cost was_held inflows
    }
    fields!(Round: slack lift planned reach peers usages flows);
    fields!(ViewerGoal: share softness);
}

mod wire_push {
    use tributary_wire::push::{
        Branch, Enlist, Feed, Lead, MAX_TRUNKS, MAX_WANTED, Pour, Progress, Recruit, Route, Stock,
        Stocking, Stripe, Tide, Trunks,
    };

    fields!(Branch: tree parent children);
    fields!(Enlist: title lead);
    fields!(Feed: parent rate queue_ms);
    fields!(Lead: title origin);
    fields!(Pour: title stripes);
    fields! {
        Progress: title is_playing isp wanted limit share holds_all uplink backlog ready unreached
        accused feeds
    }
    fields!(Recruit: contact);
    fields!(Route: title flow hosts branches);
    fields!(Stock: head);
    fields!(Stocking: title helpers);
    fields!(Stripe: flow tree block first_id count);
    fields!(Tide: title next lag_ms period_ms);
    fields!(Trunks: links);
}

mod wire_reach {
    use tributary_wire::reach::{Detour, Knock, Knocked, MAX_OWN_ADDRESSES, Punch, Whereabouts};

    fields!(Detour: token addresses);
    fields!(Knock: peer token);
    fields!(Knocked: token addresses);
    fields!(Punch: token);
    members!(Punch: to_bytes read);
    fields!(Whereabouts: addresses);
}

mod wire_tracker {
    use tributary_wire::tracker::{
        Announce, Canvass, Contact, Entry, Found, FromTracker, Indexed, Join, Leave, List, Listed,
        Lookup, MAX_LISTINGS, Neighbours, Pool, Pooled, Publish, Revoked, ToTracker, Trackers,
        Welcome, Withdraw,
    };

    fields!(Announce: title playing holds serves has_room wanted);
    fields!(Canvass: wanted);
    fields!(Contact: peer kind addresses);
    fields!(Entry: listing publisher);
    members!(Entry: verify);
    fields!(Found: request entry);
    variants! {
        FromTracker: Welcome Found Listed Neighbours Placement Prices Round Locate Airing Lineup
        Lead Recruit Trunks Stock Stocking Knocked Detour Revoked Trackers Pooled RollCall Guide ..
    }
    fields!(Join: role secret kind advertised);
    fields!(Leave: title);
    fields!(List: request after);
    fields!(Listed: request listings);
    fields!(Lookup: request path);
    fields!(Neighbours: title contacts);
    fields!(Pool: name);
    fields!(Pooled: servers);
    fields!(Publish: listings);
    fields!(Revoked: role through);
    members!(Revoked: voids);
    variants! {
        ToTracker: Join Publish Withdraw Indexed Lookup List Announce Leave Canvass Report Pricing
        Located Remapped OnAir Tune TuneOut Enlist Trunks Stock Whereabouts Knock Pool Vitals Burden
        Browse ..
    }
    fields!(Trackers: addresses);
    fields!(Welcome: pass now seen_at);
    fields!(Withdraw: paths);
}

mod wire {
    use tributary_wire::{
        ALPN, BlockEntry, DecodeError, Frame, Hash, Head, Identity, Kind, Listing,
        MAX_BLOCK_SYMBOLS, MAX_FRAME_BYTES, MAX_PATH_BYTES, Manifest, Message, Number, PAGE_BLOCKS,
        Page, Pass, PeerId, Price, Rate, Role, SIGNATURE_BYTES, SYMBOL_BYTES,
        SYMBOL_DATAGRAM_BYTES, SYMBOL_IDS, Secret, Signable, Signed, Size, SymbolHeader, Ticket,
        TicketError, Time, TitleId, TreeHeader, UnitError, from_stored, to_stored,
    };

    fields!(BlockEntry: hash due_ms);
    variants!(DecodeError: TooLong Damaged Version);
    members!(Frame: take);
    fields!(Hash: 0);
    members!(Hash: short of);
    fields!(Head: bytes block_symbols duration_ms root);
    members! {
        Head: block_symbols_for is_valid id block_bytes blocks pages block_at span length symbols
        rate
    }
    members!(Identity: from_seed seed id sign_digest);
    variants!(Kind: Viewer Helper Origin Portal);
    fields!(Listing: path head offset bytes);
    members!(Listing: is_valid is_segment);
    members!(Manifest: new head entries page);
    fields!(Number: 0);
    fields!(Page: title index entries);
    members!(Page: belongs_to);
    fields!(Pass: peer role kind expires);
    fields!(PeerId: 0);
    members!(PeerId: short has_signed);
    fields!(Price: 0);
    fields!(Rate: 0);
    members!(Rate: ZERO of bytes_in min max);
    variants!(Role: Viewer Publisher Portal);
    members!(Role: ALL admits);
    fields!(Secret: 0);
    members!(Signed<tributary_wire::CatalogueEntry>: verify trusted);
    fields!(Size: 0);
    fields!(SymbolHeader: grant id stamp);
    members!(SymbolHeader: read);
    fields!(Ticket: tracker addresses role secret);
    members!(Ticket: to_text);
    variants!(TicketError: NotATicket Damaged Newer);
    fields!(Time: 0);
    members!(Time: ZERO seconds_since plus_seconds stamp);
    fields!(TitleId: 0);
    members!(TitleId: short);
    fields!(TreeHeader: flow tree block id symbols);
    members!(TreeHeader: BYTES read);
}
