//! The binary under test takes over databases that the last release wrote.
//!
//! `HOOKWRIGHT_TEST_RELEASE` names the binary of that release.

mod data;
mod interrupted;
mod lists;
mod old_nodes;
mod scene;
