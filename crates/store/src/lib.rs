//! The storage of Hookwright on SQLite and PostgreSQL.
