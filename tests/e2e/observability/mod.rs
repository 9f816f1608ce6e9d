//! Metrics, alert rules and traces.

mod metrics;
mod traces;
