//! The generated gRPC clients, servers and messages of Hookwright. The comments come from `proto/`.

mod codec;

/// The packages, nested as their code refers to each other.
mod packages {
    /// The types of Google's that the API uses beside the well-known ones.
    pub mod google {
        /// The `google.api` package, for HTTP routes and bodies.
        pub mod api {
            tonic::include_proto!("google.api");
        }
    }

    pub mod hookwright {
        /// The `hookwright.v1` package.
        #[allow(clippy::large_enum_variant, reason = "generated code")]
        pub mod v1 {
            tonic::include_proto!("hookwright.v1");
        }
    }
}

pub use packages::{google, hookwright::v1};

/// The encoded `FileDescriptorSet` of the API, with its comments and imports.
pub const DESCRIPTOR_SET: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
