//! Connections to the two databases, under SeaORM's `ConnectionTrait`.
//!
//! SeaORM's own pool pings a connection around each use and cannot give up on a statement. The pool
//! here makes no extra round trip, and drops a connection that has stalled.

mod arrays;
mod bulk;
mod connection;
mod direct;
mod location;
mod pool;
mod sql;

pub(crate) use arrays::{Arrays, Compound};
pub(crate) use bulk::{Cell, Kind, Rows, Table};
pub(crate) use connection::{Target, failed};
pub(crate) use direct::{Abort, Direct, Writing};
pub use location::Location;
pub(crate) use pool::{Pool, Session};
pub(crate) use sql::{Sql, pick};
