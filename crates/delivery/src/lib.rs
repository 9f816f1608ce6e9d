//! The scheduler, HTTP sender and live attempt log of Hookwright.

pub mod http;
