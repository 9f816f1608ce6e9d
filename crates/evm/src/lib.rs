//! The EVM chain source of Hookwright.
