//! Which addresses outbound requests may reach, and the origins of web pages.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::{Invalid, check};

const fn v4(a: u8, b: u8, c: u8, prefix: u8) -> IpNet {
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, 0), prefix))
}

const fn v6(a: u16, b: u16, prefix: u8) -> IpNet {
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), prefix))
}

const LOOPBACK_AND_PRIVATE: [IpNet; 6] = [
    v4(127, 0, 0, 8),
    v4(10, 0, 0, 8),
    v4(172, 16, 0, 12),
    v4(192, 168, 0, 16),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::LOCALHOST, 128)),
    v6(0xfc00, 0, 7),
];

const SPECIAL: [IpNet; 13] = [
    v4(0, 0, 0, 8),        // "this network", which reaches the local host
    v4(100, 64, 0, 10),    // carrier-grade NAT
    v4(169, 254, 0, 16),   // link-local
    v4(192, 0, 0, 24),     // protocol assignments
    v4(192, 0, 2, 24),     // documentation
    v4(192, 88, 99, 24),   // 6to4 relays
    v4(198, 18, 0, 15),    // benchmarking
    v4(198, 51, 100, 24),  // documentation
    v4(203, 0, 113, 24),   // documentation
    v4(224, 0, 0, 3),      // multicast, reserved and broadcast
    v6(0x2001, 0, 23),     // protocol assignments, Teredo among them
    v6(0x2001, 0xdb8, 32), // documentation
    v6(0x3fff, 0, 20),     // documentation
];

/// No other IPv6 address is public: not link-local, site-local or multicast ones.
const GLOBAL_UNICAST: IpNet = v6(0x2000, 0, 3);

/// Public addresses are always allowed; any other only when a listed range holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NetworkPolicy {
    allowed: Arc<[IpNet]>,
}

impl NetworkPolicy {
    pub fn new(allowed: Vec<IpNet>) -> Self {
        Self { allowed: allowed.into() }
    }

    pub fn loopback_and_private() -> Self {
        Self::new(LOOPBACK_AND_PRIVATE.to_vec())
    }

    pub fn allows(&self, address: IpAddr) -> bool {
        let address = unwrapped(address);
        is_public(address) || self.allowed.iter().any(|range| range.contains(&address))
    }
}

fn is_public(address: IpAddr) -> bool {
    (address.is_ipv4() || GLOBAL_UNICAST.contains(&address))
        && !LOOPBACK_AND_PRIVATE.iter().chain(&SPECIAL).any(|range| range.contains(&address))
}

/// The IPv4 address that a packet to a mapped, NAT64 or 6to4 address ends up at.
fn unwrapped(address: IpAddr) -> IpAddr {
    let IpAddr::V6(outer) = address else { return address };
    match outer.segments() {
        [0, 0, 0, 0, 0, 0xffff, high, low]
        | [0x64, 0xff9b, 0, 0, 0, 0, high, low]
        | [0x2002, high, low, ..] => Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into(),
        _ => address,
    }
}

/// Whether the host of a URL is this machine whatever DNS says.
pub fn is_loopback_host(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost")
        || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// A scheme, host and port, as a browser writes them in the header `Origin`.
#[derive(Clone, Debug)]
pub struct Origin(String);

impl Origin {
    /// That of an `http` or `https` URL without credentials. URLs allow hosts with `*`, `;` and `,`,
    /// which mean something else in a header.
    pub fn of(url: &url::Url) -> Option<Self> {
        let origin = url.origin().ascii_serialization();
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b":/.-_[]".contains(&byte);
        let is_web = matches!(url.scheme(), "http" | "https") && !url.authority().contains('@');
        (is_web && origin.bytes().all(is_plain)).then_some(Self(origin))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Origin {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        check::line(text.trim(), 300)?;
        let url = url::Url::parse(text.trim()).ok();
        let url = url.filter(|url| url[url::Position::BeforePath..] == *"/");
        url.as_ref().and_then(Self::of).ok_or_else(|| {
            Invalid::new(
                "use a scheme, host and port, such as https://app.example.com, with no path or *",
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(policy: &NetworkPolicy, allowed: bool, addresses: &str) {
        for address in addresses.split_whitespace() {
            assert_eq!(policy.allows(address.parse().unwrap()), allowed, "{address}");
        }
    }

    #[test]
    fn with_nothing_listed_only_public_addresses_are_allowed() {
        let policy = NetworkPolicy::new(Vec::new());
        check(&policy, true, "1.2.3.4 172.32.0.1 100.128.0.1 223.255.255.255 2600::1");
        check(&policy, false, "127.0.0.1 10.0.0.1 172.31.0.1 192.168.0.1 ::1 fd00::1");
    }

    #[test]
    fn the_local_default_leaves_out_link_local_and_other_special_ranges() {
        let policy = NetworkPolicy::loopback_and_private();
        check(&policy, true, "127.8.0.1 10.0.0.1 ::1 fd00::1 ::ffff:127.0.0.1");
        check(&policy, false, "169.254.0.1 fe80::1 0.0.0.0 :: 100.64.0.1 224.0.0.1 ff02::1");
        check(&policy, false, "255.255.255.255 ::10.0.0.1 2001::1 64:ff9b:1::1 fec0::1");
    }

    #[test]
    fn a_listed_range_allows_itself_alone() {
        let policy = NetworkPolicy::new(vec!["10.1.0.0/16".parse().unwrap()]);
        check(&policy, true, "10.1.255.255");
        check(&policy, false, "10.2.0.0 127.0.0.1");
    }

    #[test]
    fn an_ipv4_address_wrapped_in_ipv6_gets_the_same_answer() {
        let mut rng = fastrand::Rng::with_seed(1);
        let policy = NetworkPolicy::new(vec!["10.0.0.0/8".parse().unwrap()]);
        for _ in 0..5000 {
            let inner = Ipv4Addr::from(rng.u32(..));
            let bits = u128::from(inner.to_bits());
            for outer in [0xffff << 32 | bits, 0x64_ff9b << 96 | bits, 0x2002 << 112 | bits << 80] {
                let outer = Ipv6Addr::from(outer);
                assert_eq!(policy.allows(outer.into()), policy.allows(inner.into()), "{outer}");
            }
        }
    }
}
