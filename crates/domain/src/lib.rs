//! The rules of Hookwright: retries, breakers, stream health, filters and signatures.
