//! End-to-end tests of the built binary. `scripts/test` also runs those marked as ignored.

mod api;
mod citus;
mod cli;
mod contracts;
mod dashboard;
mod evm;
mod faults;
mod isolation;
mod observability;
mod production;
mod quick_start;
mod recovery;
mod sending;
mod support;
mod upgrade;
