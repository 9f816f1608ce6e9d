//! Nothing that goes wrong in one place harms another: a greedy caller, a bad row, a crash, a wrong
//! clock, or a database that went back in time.

mod bad_items;
mod clocks;
mod commits;
mod live_log;
mod memory;
mod neighbours;
mod quiet;
mod replaced_database;
mod unfit_nodes;
