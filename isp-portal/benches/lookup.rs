//! Times the loading of a map of a million prefixes, and look-ups in it.

use std::collections::HashSet;
use std::fmt::Write;
use std::hint::black_box;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use fastrand::Rng;
use ipnet::IpNet;
use tributary_daemon::text::TomlFile;
use tributary_isp_portal::IspMap;

/// About the Internet's routing table, of which a fifth is IPv6.
const PREFIXES: usize = 1_000_000;
const PREFIXES_PER_ISP: usize = 100;

/// An address, and the length of a prefix around it. As in the routing table, most are as long
/// as routers accept.
fn draw(rng: &mut Rng) -> (IpAddr, u8) {
    let shorter = if rng.f32() < 0.6 { 0 } else { rng.u8(1..=8) };
    match rng.u8(..5) {
        0 => (Ipv6Addr::from(1 << 125 | rng.u128(..) >> 4).into(), 48 - 2 * shorter),
        _ => (Ipv4Addr::from(rng.u32(..)).into(), 24 - shorter),
    }
}

fn main() -> anyhow::Result<()> {
    let (mut rng, mut text) = (Rng::with_seed(1), String::new());
    let (mut taken, mut addresses) = (HashSet::new(), Vec::new());
    for isp in 1..=PREFIXES / PREFIXES_PER_ISP {
        write!(text, "[[isp]]\nname = \"AS{isp}\"\nprefixes = [\n")?;
        while addresses.len() < isp * PREFIXES_PER_ISP {
            let (address, length) = draw(&mut rng);
            let prefix = IpNet::new(address, length)?.trunc();
            if taken.insert(prefix) {
                addresses.push(address);
                writeln!(text, "  \"{prefix}\",")?;
            }
        }
        text.push_str("]\n");
    }
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, &text)?;

    let began = Instant::now();
    let map = IspMap::from_toml(&TomlFile::read(file.path())?)?;
    println!(
        "{PREFIXES} prefixes, {} MB: loaded in {:.2?}",
        text.len() / 1_000_000,
        began.elapsed()
    );

    rng.shuffle(&mut addresses);
    let (v4, v6): (Vec<_>, Vec<_>) = addresses.into_iter().partition(IpAddr::is_ipv4);
    for (family, addresses) in [("IPv4", v4), ("IPv6", v6)] {
        let began = Instant::now();
        let found =
            addresses.iter().filter(|&&it| black_box(map.place(it)).1.isp.is_some()).count();
        let each = began.elapsed() / addresses.len() as u32;
        anyhow::ensure!(found == addresses.len(), "only {found} addresses were placed");
        println!("{family}: {each:?} a look-up, over {found} addresses in random order");
    }
    Ok(())
}
