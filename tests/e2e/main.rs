//! End-to-end tests of the built binary. `scripts/test` also runs those marked as ignored.
