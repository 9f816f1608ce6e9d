//! Starts real Hookwright servers, databases and receivers for tests.
