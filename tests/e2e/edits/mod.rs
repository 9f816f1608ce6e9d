//! Edits that happen at the same time.

mod connections;
mod etags;
