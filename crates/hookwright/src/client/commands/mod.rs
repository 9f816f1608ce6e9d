//! One module for each command or group of commands.

pub mod addresses;
pub mod api_keys;
pub mod audit;
pub mod chains;
pub mod cluster;
pub mod dead_letters;
pub mod destinations;
pub mod erasures;
pub mod event_types;
mod flags;
pub mod history;
pub mod portal;
pub mod projects;
pub mod publish;
pub mod replay;
pub mod replay_jobs;
mod requirements;
pub mod schedules;
pub mod sources;
mod stream_settings;
pub mod streams;
pub mod tail;
