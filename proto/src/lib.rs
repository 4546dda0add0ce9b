//! Ballast's gRPC services and messages, and their conversions to the model's types.

mod convert;
mod membership;

/// Every package here and what it imports, with comments, as an encoded `FileDescriptorSet`.
pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("descriptors");

/// The conversation between an agent and the leader.
pub use versioned::node;

/// Generated code finds `ballast.v1` two modules above `ballast.node.v1`.
mod versioned {
    #[allow(missing_docs, clippy::large_enum_variant)]
    pub mod node {
        tonic::include_proto!("ballast.node.v1");
    }
}

/// What agents say to each other.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod peer {
    tonic::include_proto!("ballast.peer.v1");
}

/// The public API that every controller serves.
#[allow(missing_docs, clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("ballast.v1");
}
