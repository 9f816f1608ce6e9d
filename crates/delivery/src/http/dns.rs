//! Resolves host names and keeps denied addresses from the connector.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use std::{io, thread};

use hookwright_domain::network::NetworkPolicy;
use hookwright_domain::outcome::{Cause, Failure};
use hyper_util::client::legacy::connect::dns::Name;
use parking_lot::Mutex;
use tokio::sync::watch;

/// Long enough for a burst of new connections to share a lookup, short enough to follow a failover.
const ANSWER_LIFETIME: Duration = Duration::from_secs(5);
const MAX_RUNNING_LOOKUPS: usize = 4096;

pub trait Resolver: Send + Sync + 'static {
    /// May block: each call has a thread of its own.
    fn lookup(&self, name: &str) -> io::Result<Vec<IpAddr>>;
}

/// The operating system's resolver.
pub struct SystemResolver;

impl Resolver for SystemResolver {
    fn lookup(&self, name: &str) -> io::Result<Vec<IpAddr>> {
        Ok((name, 0).to_socket_addrs()?.map(|socket| socket.ip()).collect())
    }
}

type Answer = Result<Arc<[IpAddr]>, Failure>;

/// A system lookup cannot be cancelled. On a shared pool, a few names that hang would soon hold
/// every thread; here a name holds one thread of its own, however many requests wait for it.
#[derive(Clone)]
pub(super) struct Names {
    resolver: Arc<dyn Resolver>,
    table: Arc<Mutex<Table>>,
}

#[derive(Default)]
struct Table {
    running: HashMap<String, watch::Receiver<Option<Answer>>>,
    recent: HashMap<String, Arc<[IpAddr]>>,
    /// When all of `recent` is dropped.
    recent_until: Option<Instant>,
}

impl Table {
    fn recent(&mut self) -> &mut HashMap<String, Arc<[IpAddr]>> {
        let now = Instant::now();
        if self.recent_until.is_none_or(|until| until <= now) {
            self.recent.clear();
            self.recent_until = Some(now + ANSWER_LIFETIME);
        }
        &mut self.recent
    }
}

impl Names {
    pub(super) fn new(resolver: Arc<dyn Resolver>) -> Self {
        Self { resolver, table: Arc::default() }
    }

    async fn lookup(&self, name: &str) -> Answer {
        let mut pending = {
            let mut table = self.table.lock();
            if let Some(addresses) = table.recent().get(name) {
                return Ok(addresses.clone());
            }
            match table.running.get(name) {
                Some(pending) => pending.clone(),
                None if table.running.len() >= MAX_RUNNING_LOOKUPS => {
                    return Err(unresolved("too many lookups are waiting"));
                }
                None => {
                    let pending = self.spawn(name.to_owned()).map_err(unresolved)?;
                    table.running.insert(name.to_owned(), pending.clone());
                    pending
                }
            }
        };
        let answer = pending.wait_for(Option::is_some).await.ok().and_then(|done| done.clone());
        answer.unwrap_or_else(|| Err(unresolved("the resolver stopped")))
    }

    fn spawn(&self, name: String) -> io::Result<watch::Receiver<Option<Answer>>> {
        let (done, pending) = watch::channel(None);
        let names = self.clone();
        thread::Builder::new().name("dns".into()).spawn(move || {
            let answer: Answer = match names.resolver.lookup(&name) {
                Ok(addresses) if addresses.is_empty() => Err(unresolved("it has no address")),
                Ok(addresses) => Ok(addresses.into()),
                Err(error) => Err(unresolved(error)),
            };
            let mut table = names.table.lock();
            table.running.remove(&name);
            if let Ok(addresses) = &answer {
                table.recent().insert(name, addresses.clone());
            }
            done.send_replace(Some(answer));
        })?;
        Ok(pending)
    }
}

/// Gives the connector only allowed addresses, so what was checked is what gets dialled.
#[derive(Clone)]
pub(super) struct Guard {
    policy: NetworkPolicy,
    names: Names,
}

impl Guard {
    pub(super) fn new(policy: NetworkPolicy, names: Names) -> Self {
        Self { policy, names }
    }

    pub(super) fn check(&self, address: IpAddr) -> Result<(), Failure> {
        if self.policy.allows(address) {
            return Ok(());
        }
        Err(blocked(format_args!("{address} is not a public address")))
    }

    /// For a name that a proxy will dial, and so may reach at any of its addresses.
    pub(super) async fn check_name(&self, name: &str) -> Result<(), Failure> {
        let addresses = self.names.lookup(name).await?;
        let allowed = addresses.iter().all(|address| self.policy.allows(*address));
        if allowed { Ok(()) } else { Err(blocked_name()) }
    }
}

/// How the connector turns a name into addresses.
#[derive(Clone)]
pub(super) enum Lookup {
    Guarded(Guard),
    /// For the proxy's own name.
    Trusted(Names),
}

impl Lookup {
    async fn sockets(self, name: Name) -> Result<std::vec::IntoIter<SocketAddr>, Failure> {
        let (names, policy) = match &self {
            Self::Guarded(guard) => (&guard.names, Some(&guard.policy)),
            Self::Trusted(names) => (names, None),
        };
        let addresses = names.lookup(name.as_str()).await?;
        let allowed = addresses.iter().filter(|ip| policy.is_none_or(|policy| policy.allows(**ip)));
        // The connector replaces port 0 with the URL's.
        let sockets: Vec<_> = allowed.map(|ip| SocketAddr::new(*ip, 0)).collect();
        if sockets.is_empty() { Err(blocked_name()) } else { Ok(sockets.into_iter()) }
    }
}

impl tower::Service<Name> for Lookup {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = Failure;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Failure>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        Box::pin(self.clone().sockets(name))
    }
}

fn unresolved(reason: impl std::fmt::Display) -> Failure {
    Failure::new(Cause::Dns, format!("the host name did not resolve: {reason}"))
}

/// Leaves the address out, which would let a project map the server's internal names.
fn blocked_name() -> Failure {
    blocked("the host name has an address that is not public")
}

fn blocked(what: impl std::fmt::Display) -> Failure {
    let fix = "use a public one, or start the server with its range in --allow-network";
    Failure::new(Cause::BlockedAddress, format!("{what}; {fix}"))
}
