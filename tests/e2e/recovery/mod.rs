//! What happens when an endpoint goes down, and the ways back.

mod alerts;
mod blame;
mod breaker;
mod by_hand;
mod dead_letters;
mod lifecycle;
mod replay;
mod schedules;
mod termination;
