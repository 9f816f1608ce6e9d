//! Access control, secrets, storage and the cluster.

mod cluster;
mod every_rpc;
mod keys;
mod outages;
mod retention;
pub mod secrets;
mod storage;
mod tls;
