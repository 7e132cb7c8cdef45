//! Maps as operators write them, and get them wrong.

use tributary_daemon::text::TomlFile;
use tributary_wire::pricing::MAX_COSTS;

use super::*;

const TWO: &str = "[[isp]]\nname = 'east'\nprefixes = ['10.0.0.0/8', '2001:db8:1::/48']\n\
                   [[isp]]\nname = 'West'\nprefixes = ['::ffff:10.2.0.0/112']\n";

fn read(text: &str) -> Result<IspMap, String> {
    IspMap::from_toml(&TomlFile::from_text("isps.toml", text)).map_err(|error| error.to_string())
}

fn placement<'a>(map: &'a IspMap, address: &str) -> &'a NetworkLocation {
    map.place(address.parse().unwrap()).1
}

#[test]
fn the_longest_prefix_wins_in_every_address_family() {
    let map = read(TWO).unwrap();
    let cases = [
        ("10.1.2.3", Some(8), "east"),
        ("10.2.255.255", Some(16), "West"),
        ("::ffff:10.2.0.1", Some(16), "West"),
        ("2001:db8:1:ffff::1", Some(48), "east"),
        ("2001:db8:2::1", None, ""),
        ("11.0.0.0", None, ""),
    ];
    for (address, length, name) in cases {
        let (found, placement) = map.place(address.parse().unwrap());
        assert_eq!((found, placement.name.as_str()), (length, name), "{address}");
        assert_eq!(placement.isp, length.map(|_| IspId::of(name)));
    }
}

#[test]
fn costs_are_scaled_by_the_largest_and_may_come_from_another_portals_isp() {
    let links = "[[isp]]\nname = 'far'\n[[link]]\nbetween = ['FAR', 'east']\ncost = 4\n\
                 [goal]\ncost = '300kbit'\n";
    let map = read(&format!("{TWO}{links}")).unwrap();
    let from = |name| placement(&map, "10.0.0.1").cost_from(Some(IspId::of(name)));
    assert_eq!([from("east"), from("west"), from("far"), from("other")], [0.0, 0.25, 1.0, 0.25]);
    assert_eq!(placement(&map, "11.0.0.1").cost_from(None), 0.25);
    assert_eq!(map.goal, Some(Goal { bound: Rate(3e5), weight: Rate(3e5) }));
}

#[test]
fn a_placement_keeps_the_costs_that_differ_most_from_the_default() {
    let link =
        |n| format!("[[isp]]\nname='n{n}'\n[[link]]\nbetween=['n{n}','east']\ncost={n}e-4\n");
    let map =
        read(&(0..MAX_COSTS + 9).rev().map(link).fold(TWO.to_owned(), |a, b| a + &b)).unwrap();
    let east = placement(&map, "10.0.0.1");
    assert_eq!((east.costs.len(), east.cost_from(Some(IspId::of("n0")))), (MAX_COSTS, 0.0));
}

#[test]
fn names_that_look_the_same_are_one_isp() {
    let more =
        "[[isp]]\nname = 'Te\u{301}le\u{301}\u{a0}Sud'\n[[link]]\nbetween = ['east', 'télé sud']";
    assert!(read(&format!("{TWO}{more}")).unwrap().zone_with(IspId::of("Télé Sud")).is_some());
}

#[test]
fn each_mistake_gets_its_line_and_cause() {
    let isp = |prefix| format!("[[isp]]\nname = 'x'\nprefixes = [\n'{prefix}']");
    let link = |rest| format!("[[link]]\nbetween = ['east', 'west']\n{rest}");
    let mistakes = [
        (isp("10.1.0.0/33"), 10, "an IPv4 length is 0 to 32"),
        (isp("10.1.0.1/16"), 10, "the network is 10.1.0.0/16"),
        (isp("10.1.0.1"), 10, "10.1.0.1/32"),
        (isp("010.1.0.0/16"), 10, "write one like"),
        (isp("10.2.0.0/16"), 10, "both \"West\" and \"x\""),
        ("[[isp]]\nname = 'EAST'".into(), 8, "already an ISP named \"east\""),
        ("[[isp]]\nname = ' '".into(), 8, "1 to 64"),
        ("[[link]]\nbetween = ['east', 'wets']".into(), 8, "no ISP is named \"wets\""),
        ("[[link]]\nbetween = ['east', 'east']".into(), 8, "itself"),
        ("[[link]]\nbetween = ['east', 'west', 'east']".into(), 8, "two ISPs"),
        (link("[[link]]\nbetween = ['west', 'east']"), 10, "already have a link"),
        (link("cost = -1"), 9, "negative"),
        (link("cost = '0.5'"), 9, "bare number"),
        (link("cost = nan"), 9, "out of range"),
        (link("cost = inf"), 9, "out of range"),
        (link("capacity = 4"), 9, "no unit"),
        (link("capacity = '0kbit'"), 9, "capacity is 0"),
        ("[goal]\ncost = '1mbit'\nweight = -1".into(), 9, "not a weight"),
    ];
    for (text, line, cause) in mistakes {
        let message = read(&format!("{TWO}{text}")).err().unwrap();
        assert!(message.starts_with(&format!("isps.toml, line {line}: ")), "{message}");
        assert!(message.contains(cause), "{message}");
    }
    assert!(read("").err().unwrap().starts_with("isps.toml: there is no ISP"));
}
