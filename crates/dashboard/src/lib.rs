//! The web dashboard of Hookwright.
