//! The generated gRPC clients, servers and messages of Hookwright. The comments come from `proto/`.

mod codec;

/// The `hookwright.v1` package.
#[allow(clippy::large_enum_variant, reason = "generated code")]
pub mod v1 {
    tonic::include_proto!("hookwright.v1");
}

/// The encoded `FileDescriptorSet` of the API, with its comments and imports.
pub const DESCRIPTOR_SET: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
