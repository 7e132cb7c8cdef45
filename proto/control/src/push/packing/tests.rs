use super::*;

type Pushes = BTreeMap<u8, Push<u32>>;

/// Host 0 is the source, in ISP 0; the receivers go round the ISPs.
fn star(uplinks: &[f64], isps: usize, core: Option<f64>) -> (Network<u32>, Pushes) {
    let mut network = Network::default();
    for (host, &uplink) in (0u32..).zip(uplinks) {
        network.place(host, host.saturating_sub(1) as usize % isps);
        network.limit(Resource::Uplink(host), Rate(uplink * 1e6));
    }
    for (from, to) in (0..isps).flat_map(|from| (0..isps).map(move |to| (from, to))) {
        core.inspect(|rate| network.limit(Resource::Link(from, to), Rate(rate * 1e6)));
    }
    (network, one_push(1..uplinks.len() as u32))
}

fn one_push(receivers: impl IntoIterator<Item = u32>) -> Pushes {
    Pushes::from([(0, Push::new([0], receivers, 1.0))])
}

fn uplinks(groups: &[(usize, f64)]) -> Vec<f64> {
    groups.iter().flat_map(|&(count, uplink)| vec![uplink; count]).collect()
}

/// Packs, and checks all that a packing promises.
fn checked(
    network: &Network<u32>,
    pushes: &Pushes,
    previous: Option<&Packing<u8, u32>>,
    seed: u64,
) -> Packing<u8, u32> {
    let packing = pack(network, pushes, previous, &mut Rng::with_seed(seed));
    let (mut loads, mut pairs) = (BTreeMap::<_, f64>::new(), BTreeSet::new());
    for (push, packed) in pushes.values().zip(packing.pushes().values()) {
        let wanting = push.receivers.difference(&push.sources);
        let reached: Vec<_> = wanting.filter(|host| !packed.unreached.contains(host)).collect();
        let weight: f64 = packed.trees.iter().map(Tree::weight).sum();
        assert!(packed.rate.0.is_finite() && (packed.rate.0 > 0.0) != reached.is_empty());
        assert!(if reached.is_empty() { weight == 0.0 } else { (weight - 1.0).abs() < 1e-9 });
        assert!(packed.trees.is_sorted_by(|a, b| a.number() < b.number()));
        for tree in &packed.trees {
            assert!(tree.number() < MAX_TREES && tree.weight() > 0.0 && tree.depth() <= MAX_DEPTH);
            assert!(tree.parents().keys().eq(reached.iter().copied()));
            assert!(tree.roots().is_subset(&push.sources));
            for (&child, &parent) in tree.parents() {
                pairs.insert((child.min(parent), child.max(parent)));
                let (from, to) = (network.isp(parent), network.isp(child));
                let link = (from != to).then_some(Resource::Link(from, to));
                let access = [Resource::Uplink(parent), Resource::Downlink(child)];
                for resource in access.into_iter().chain(link) {
                    *loads.entry(resource).or_default() += tree.weight() * packed.rate.0;
                }
            }
        }
    }
    assert!(pairs.is_disjoint(&network.apart) && packing.cross_isp().is_finite());
    let degree = |host| pairs.iter().filter(|&&(a, b)| a == host || b == host).count();
    let hosts = pushes.values().flat_map(|push| push.sources.union(&push.receivers));
    assert_eq!(packing.largest_degree(), hosts.map(|&it| degree(it)).max().unwrap_or_default());
    for (resource, load) in loads {
        assert!((packing.loads()[&resource].0 / load - 1.0).abs() < 1e-6);
        assert!(network.capacity(resource).is_none_or(|limit| load <= limit.0 * 1.000_001));
    }
    packing
}

fn mbit(packing: &Packing<u8, u32>, push: u8) -> f64 {
    packing.pushes()[&push].rate.0 / 1e6
}

/// The share of the traffic, to receivers in both packings, that now comes from another parent.
fn moved(before: &Packing<u8, u32>, after: &Packing<u8, u32>) -> f64 {
    let [before, after] = [before, after].map(|packing| &packing.pushes()[&0].trees);
    let share = |tree: &Tree<u32>| {
        let Some(old) = before.iter().find(|old| old.number() == tree.number()) else { return 1.0 };
        let changed =
            |(child, parent): &(_, _)| old.parents().get(*child).is_some_and(|it| it != *parent);
        tree.parents().iter().filter(changed).count() as f64 / tree.parents().len() as f64
    };
    after.iter().map(|tree| tree.weight() * share(tree)).sum()
}

/// Uplinks of 2 to 40 in six ISPs. The fifth ISP's four hosts have 35, and its links bring 20.
const MIXED: [f64; 25] = [
    30., 40., 10., 10., 5., 5., 2., 2., 2., 2., 40., 10., 40., 10., 10., 40., 10., 10., 10., 10.,
    40., 5., 40., 10., 2.,
];

#[test]
fn the_rate_is_near_the_bound_wherever_the_bottleneck_is() {
    let even = uplinks(&[(1, 20.0), (18, 10.0)]);
    let cases = [
        (uplinks(&[(1, 5.0), (30, 10.0)]), 1, None, 5.0, 0.0),
        (uplinks(&[(51, 100.0), (50, 1.0)]), 1, None, 51.5, 0.0),
        (even.clone(), 3, None, 200.0 / 18.0, 1.03),
        (even, 3, Some(4.0), 8.0, 1.01),
        (MIXED.into(), 6, Some(4.0), 55.0 / 4.0, 1.12),
    ];
    for (uplinks, isps, core, bound, cross_isp) in cases {
        let (network, pushes) = star(&uplinks, isps, core);
        for seed in 0..3 {
            let packing = checked(&network, &pushes, None, seed);
            assert!(bound / mbit(&packing, 0) < 1.015, "{} of {bound}", mbit(&packing, 0));
            assert!(packing.cross_isp() <= cross_isp, "{}", packing.cross_isp());
        }
    }
}

#[test]
fn a_seed_fixes_the_packing() {
    let (network, pushes) = star(&MIXED, 6, Some(4.0));
    assert_eq!(checked(&network, &pushes, None, 7), checked(&network, &pushes, None, 7));
}

#[test]
fn trees_share_connections_where_that_costs_nothing() {
    let (network, pushes) = star(&uplinks(&[(1, 10.0), (60, 100.0)]), 1, None);
    let packing = checked(&network, &pushes, None, 1);
    assert!(packing.largest_degree() <= 12, "{}", packing.largest_degree());
}

#[test]
fn an_isp_with_weak_uplinks_is_fed_from_outside_despite_the_toll() {
    let alternating: Vec<_> = (0..41).map(|host| if host % 2 == 1 { 100.0 } else { 1.0 }).collect();
    let (mut network, pushes) = star(&alternating, 2, None);
    network.limit(Resource::Uplink(0), Rate(100e6));
    let packing = checked(&network, &pushes, None, 1);
    assert!(mbit(&packing, 0) > 0.95 * 2120.0 / 40.0, "{}", mbit(&packing, 0));
}

#[test]
fn a_small_change_moves_few_parents_and_none_moves_none() {
    let (mut network, pushes) = star(&uplinks(&[(1, 20.0), (18, 10.0)]), 3, None);
    let first = checked(&network, &pushes, None, 1);
    assert_eq!(moved(&first, &checked(&network, &pushes, Some(&first), 2)), 0.0);

    let left = checked(&network, &one_push(2..19), Some(&first), 3);
    assert!(moved(&first, &left) < 0.2 && mbit(&left, 0) > 0.98 * 190.0 / 17.0);

    network.limit(Resource::Uplink(5), Rate(5e6));
    let slowed = checked(&network, &pushes, Some(&first), 4);
    assert!(moved(&first, &slowed) < 0.3 && mbit(&slowed, 0) > 0.97 * 195.0 / 18.0);
}

#[test]
fn receivers_that_join_one_by_one_end_as_well_off_as_if_they_came_together() {
    for (core, bound) in [(None, 200.0 / 18.0), (Some(4.0), 8.0)] {
        let (network, _) = star(&uplinks(&[(1, 20.0), (18, 10.0)]), 3, core);
        let join = |last: Option<_>, count: u32| {
            Some(checked(&network, &one_push(1..=count), last.as_ref(), count.into()))
        };
        let packing = (0..=18).fold(None, join).unwrap();
        assert!(bound / mbit(&packing, 0) < 1.03 && packing.cross_isp() < 1.1);
    }
}

#[test]
fn sources_add_up_and_spare_their_isps_a_crossing() {
    let (network, _) = star(&uplinks(&[(1, 0.0), (2, 3.0), (10, 10.0)]), 2, None);
    let both = Pushes::from([(0, Push::new([1, 2], 3..13, 1.0))]);
    let packing = checked(&network, &both, None, 1);
    assert!(mbit(&packing, 0) > 5.9, "{}", mbit(&packing, 0));

    let (network, _) = star(&uplinks(&[(3, 30.0), (10, 10.0)]), 2, None);
    assert!(checked(&network, &both, None, 1).cross_isp() < 0.01);
}

#[test]
fn pushes_share_a_bottleneck_by_size_and_are_not_held_back_by_another() {
    let (network, _) = star(&uplinks(&[(1, 9.0), (8, 50.0)]), 1, None);
    let pushes = Pushes::from([
        (0, Push::new([0], 1..5, 2.0)),
        (1, Push::new([0], 3..7, 1.0)),
        (2, Push::new([7], [8], 1.0)),
    ]);
    let packing = checked(&network, &pushes, None, 1);
    for (push, rate) in [(0, 6.0), (1, 3.0), (2, 50.0)] {
        assert!(mbit(&packing, push) > 0.99 * rate, "{}", mbit(&packing, push));
    }
}

#[test]
fn a_chain_reaches_as_far_as_the_depth_allows() {
    let (mut network, pushes) = star(&[1.0; 9], 1, None);
    (0..9).for_each(|a| (a + 2..9).for_each(|b| network.separate(a, b)));
    assert_eq!(checked(&network, &pushes, None, 1).pushes()[&0].unreached, [7, 8]);
}

#[test]
fn odd_networks_get_sound_packings_however_they_change() {
    const ODD: [f64; 10] = [0.0, -1.0, 1e-300, 1.0, 1e6, 3e6, 1e7, 1e300, f64::INFINITY, f64::NAN];
    let mut rng = Rng::with_seed(1);
    let mut last = None;
    for seed in 0..400 {
        let (mut network, hosts) = (Network::default(), rng.u32(1..16));
        for host in 0..hosts {
            network.place(host, [0, 1, 2, usize::MAX][rng.usize(..4)]);
            let (from, to) = (rng.usize(..3), rng.usize(..3));
            let resources = [Resource::Uplink(host), Resource::Downlink(host)];
            for resource in resources.into_iter().chain([Resource::Link(from, to)]) {
                if rng.bool() {
                    network.limit(resource, Rate(ODD[rng.usize(..ODD.len())]));
                }
            }
            (0..seed % 12).for_each(|_| network.separate(host, rng.u32(..hosts)));
        }
        let mut pushes = Pushes::new();
        for name in 0..rng.u8(..4) {
            let sources: Vec<_> = (0..rng.u8(..3)).map(|_| rng.u32(..hosts)).collect();
            let receivers: Vec<_> = (0..hosts).filter(|_| rng.u8(..5) > 0).collect();
            pushes.insert(name, Push::new(sources, receivers, ODD[rng.usize(..ODD.len())]));
        }
        last = Some(checked(&network, &pushes, last.as_ref(), seed));
    }
}
