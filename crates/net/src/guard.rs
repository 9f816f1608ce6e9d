//! Keeps requests from addresses that the network policy denies.

use std::net::{IpAddr, SocketAddr};

use hookwright_domain::network::NetworkPolicy;
use hookwright_domain::outcome::{Cause, Failure};
use hookwright_domain::target::TargetUrl;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::Host;

use crate::dns::Names;

/// As reqwest's resolver it hands out only allowed addresses, so what was checked is what gets
/// dialled. reqwest does not ask it about an IP literal or a target behind the proxy, so each request
/// must pass [`check`](Self::check) first.
#[derive(Clone)]
pub(crate) struct Guard {
    policy: NetworkPolicy,
    names: Names,
    proxy: Option<TargetUrl>,
}

impl Guard {
    pub(crate) fn new(policy: NetworkPolicy, names: Names, proxy: Option<TargetUrl>) -> Self {
        Self { policy, names, proxy }
    }

    pub(crate) async fn check(&self, url: &TargetUrl) -> Result<(), Failure> {
        match url.url().domain() {
            // In a box, or every request would carry the room for a lookup.
            Some(name) if self.proxy.is_some() => Box::pin(self.check_proxied(name)).await,
            _ => self.check_literal(url),
        }
    }

    pub(crate) fn check_literal(&self, url: &TargetUrl) -> Result<(), Failure> {
        let address: IpAddr = match url.url().host() {
            Some(Host::Ipv4(address)) => address.into(),
            Some(Host::Ipv6(address)) => address.into(),
            Some(Host::Domain(_)) | None => return Ok(()),
        };
        if self.policy.allows(address) {
            return Ok(());
        }
        Err(blocked(format_args!("{address} is not a public address")))
    }

    /// The proxy may reach the name at any of its addresses.
    async fn check_proxied(&self, name: &str) -> Result<(), Failure> {
        let addresses = self.names.lookup(name).await?;
        let allowed = addresses.iter().all(|address| self.policy.allows(*address));
        if allowed { Ok(()) } else { Err(blocked_name()) }
    }

    async fn sockets(&self, name: &str) -> Result<Addrs, Failure> {
        let is_proxy = self.proxy.as_ref().is_some_and(|proxy| proxy.url().domain() == Some(name));
        let addresses = self.names.lookup(name).await?;
        let allowed = addresses.iter().filter(|address| is_proxy || self.policy.allows(**address));
        // reqwest replaces port 0 with the URL's.
        let sockets: Vec<_> = allowed.map(|address| SocketAddr::new(*address, 0)).collect();
        if sockets.is_empty() { Err(blocked_name()) } else { Ok(Box::new(sockets.into_iter())) }
    }
}

impl Resolve for Guard {
    fn resolve(&self, name: Name) -> Resolving {
        let guard = self.clone();
        Box::pin(async move { Ok(guard.sockets(name.as_str()).await?) })
    }
}

/// Leaves the address out, which would let a project map the server's internal names.
fn blocked_name() -> Failure {
    blocked("the host name has an address that is not public")
}

fn blocked(what: impl std::fmt::Display) -> Failure {
    let fix = "use a public one, or start the server with its range in --allow-network";
    Failure::new(Cause::BlockedAddress, format!("{what}; {fix}"))
}
