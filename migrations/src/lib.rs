//! The database schema of Hookwright, for SQLite and PostgreSQL.
