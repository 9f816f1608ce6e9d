//! Reads payloads into values and writes values as JSON, at any depth.

mod read;
mod write;

pub(super) use read::Document;
pub(super) use write::write;
