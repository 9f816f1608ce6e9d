//! NATS servers with JetStream.

use std::{
    env,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::Path,
};

use async_nats::jetstream::{self, Context, stream};
use tempfile::TempDir;
use tokio::process::Command;

use crate::{Port, Process, eventually, until};

/// One server, which keeps its address and data through a restart.
pub struct Nats {
    process: Option<Process>,
    folder: TempDir,
    host: IpAddr,
    /// The port for clients, and the port for the other servers of a cluster.
    ports: [Port; 2],
}

impl Nats {
    /// `settings` are lines of its configuration file.
    pub async fn start(settings: &str) -> Self {
        Self::start_in(&env::temp_dir(), settings).await
    }

    /// The same, with its files in a new folder inside `parent`.
    pub async fn start_in(parent: &Path, settings: &str) -> Self {
        let mut server = Self::at(Ipv4Addr::LOCALHOST.into(), parent);
        server.configure(settings);
        server.restart().await;
        server
    }

    /// A cluster on the loopback address `host`, with each server's `settings`.
    pub async fn cluster<const N: usize>(host: IpAddr, settings: [&str; N]) -> [Self; N] {
        let mut servers = settings.map(|_| Self::at(host, &env::temp_dir()));
        let listen = |server: &Self| SocketAddr::new(host, server.ports[1].number());
        let routes =
            servers.each_ref().map(|server| format!("\"nats://{}\"", listen(server))).join(",");
        for (server, settings) in servers.iter_mut().zip(settings) {
            let cluster = format!(
                "cluster {{ name: test, listen: \"{}\", routes: [{routes}] }}",
                listen(server)
            );
            server.configure(&format!("{cluster}\n{settings}"));
            server.restart().await;
        }
        let has_leader = async || {
            servers.iter().any(|it| it.log().contains("new JetStream cluster metadata leader"))
        };
        until("a leader of the NATS cluster", has_leader).await;
        servers
    }

    fn at(host: IpAddr, parent: &Path) -> Self {
        Self {
            process: None,
            folder: TempDir::new_in(parent).unwrap(),
            host,
            ports: [Port::reserve(), Port::reserve()],
        }
    }

    /// Writes the configuration file, which takes effect at the next start.
    pub fn configure(&self, settings: &str) {
        let (address, name) = (self.address(), self.ports[0].number());
        let text = format!(
            "listen: \"{address}\"\nserver_name: n{name}\njetstream {{ store_dir: data }}\n{settings}\n"
        );
        std::fs::write(self.folder.path().join("nats.conf"), text).unwrap();
    }

    fn log(&self) -> String {
        self.process.as_ref().map(Process::stderr).unwrap_or_default()
    }

    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(self.host, self.ports[0].number())
    }

    pub fn url(&self) -> String {
        format!("nats://{}", self.address())
    }

    pub async fn kill(&mut self) {
        self.process.take().unwrap().kill().await;
    }

    pub async fn restart(&mut self) {
        let mut command = Command::new("nats-server");
        self.process =
            Some(Process::spawn(command.args(["-c", "nats.conf"]).current_dir(&self.folder)));
        until("NATS to start", async || self.log().contains("Server is ready")).await;
    }

    pub async fn jetstream(&self) -> Context {
        jetstream::new(async_nats::connect(self.url()).await.unwrap())
    }

    /// Creates the stream `ORDERS`, of the subjects `orders.>`.
    pub async fn orders(&self, config: stream::Config) -> stream::Stream {
        let config =
            stream::Config { name: "ORDERS".into(), subjects: vec!["orders.>".into()], ..config };
        let context = self.jetstream().await;
        eventually("the stream ORDERS", async || context.create_stream(config.clone()).await.ok())
            .await
    }
}
