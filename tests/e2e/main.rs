//! End-to-end tests of the built binary. `scripts/test` also runs those marked as ignored.

mod api;
mod apply;
mod citus;
mod cli;
mod contracts;
mod customers;
mod dashboard;
mod edits;
mod evm;
mod faults;
mod http;
mod integrations;
mod isolation;
mod observability;
mod portal;
mod production;
mod quick_start;
mod recovery;
mod sending;
mod sources;
mod support;
mod upgrade;
