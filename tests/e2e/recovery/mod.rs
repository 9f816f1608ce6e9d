//! What happens when an endpoint goes down, and the ways back.

mod alerts;
mod breaker;
mod dead_letters;
mod lifecycle;
mod replay;
mod schedules;
