//! The addresses at which a socket of this machine can be dialled.

use std::net::SocketAddr;

use tributary_wire::nat::MAX_OWN_ADDRESSES;

/// Where a socket that listens on `listening` is, IPv4 first. A machine with many interfaces
/// lists only some, and loopback only if nothing else is listened on.
pub fn own_addresses(listening: SocketAddr) -> Vec<SocketAddr> {
    if !listening.ip().is_unspecified() {
        return vec![listening];
    }
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    let usable =
        interfaces.filter(|it| it.is_oper_up() && !it.is_loopback() && !it.is_link_local());
    let (v4, mut v6): (Vec<_>, Vec<_>) = usable.map(|it| it.ip()).partition(|ip| ip.is_ipv4());
    v6.retain(|_| listening.is_ipv6());
    // The bridges of a container host must not crowd out its IPv6 address.
    let v4 = v4.into_iter().take(MAX_OWN_ADDRESSES - v6.len().min(2));
    v4.chain(v6).take(MAX_OWN_ADDRESSES).map(|ip| (ip, listening.port()).into()).collect()
}
