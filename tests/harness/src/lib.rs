//! Starts real Hookwright servers, databases, brokers and receivers for tests.
//!
//! Everything listens on loopback and ends when its value is dropped. Helpers panic when they
//! cannot do their job, which fails the test that called them.
//!
//! ```ignore
//! on_both_databases!(a_published_event_arrives);
//!
//! async fn a_published_event_arrives(database: Database) {
//!     let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
//!     server.connect("orders", destination("shop", &receiver.url())).await;
//!     let id = server.publish_one("orders", event("{}")).await;
//!     assert_eq!(receiver.wait_for(1).await[0].id(), id);
//! }
//! ```

mod api;
mod citus;
mod clock;
mod database;
mod disk;
mod messages;
mod nats;
mod outcome;
mod pki;
mod port;
mod postgres;
mod process;
mod rabbitmq;
mod receiver;
mod server;
mod shortcuts;
mod stall;
mod tcp;
mod wait;

pub use hookwright_api::v1;
pub use tonic::Code;

pub use crate::{
    api::{Api, Transport},
    citus::Citus,
    clock::Clock,
    database::{Database, Transaction},
    disk::Disk,
    messages::*,
    nats::Nats,
    outcome::Outcome,
    pki::{Authority, Identity},
    port::Port,
    postgres::{Home, Pooler, Postgres},
    process::{Process, binary, hookwright, repository, stdout_of},
    rabbitmq::RabbitMq,
    receiver::{Receiver, Reply, Webhook},
    server::{Server, ServerBuilder, http_client, http_client_builder},
    stall::StalledCall,
    tcp::{Link, TcpServer, read_request},
    wait::{PATIENCE, eventually, eventually_within, holds_for, in_time, until},
};

/// Makes the tests `NAME::sqlite` and `NAME::postgres` of each `async fn NAME(Database)`.
///
/// Tests that need an outside tool say so first: `on_both_databases!(ignore = "needs anvil", a, b)`.
#[macro_export]
macro_rules! on_both_databases {
    (ignore = $reason:literal, $($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::on_both_databases!(@test $name, sqlite, #[ignore = $reason]);
            $crate::on_both_databases!(@test $name, postgres, #[ignore = $reason]);
        })+
    };
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::on_both_databases!(@test $name, sqlite,);
            $crate::on_both_databases!(@test $name, postgres, #[ignore = "needs PostgreSQL"]);
        })+
    };
    (@test $name:ident, $backend:ident, $(#[$attribute:meta])?) => {
        #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
        $(#[$attribute])?
        async fn $backend() {
            super::$name($crate::Database::$backend().await).await;
        }
    };
}

/// Makes the test `NAME::postgres` of each `async fn NAME(Database)`.
#[macro_export]
macro_rules! on_postgres {
    (ignore = $reason:literal, $($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::on_both_databases!(@test $name, postgres, #[ignore = $reason]);
        })+
    };
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::on_both_databases!(@test $name, postgres, #[ignore = "needs PostgreSQL"]);
        })+
    };
}

/// Makes the test `NAME::sqlite` of each `async fn NAME(Database)`, for what no database affects.
#[macro_export]
macro_rules! on_sqlite {
    (ignore = $reason:literal, $($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::on_both_databases!(@test $name, sqlite, #[ignore = $reason]);
        })+
    };
    ($($name:ident),+ $(,)?) => {
        $(mod $name {
            $crate::on_both_databases!(@test $name, sqlite,);
        })+
    };
}
