//! The gRPC services and authentication of Hookwright.
