//! Etags.
