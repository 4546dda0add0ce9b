//! Generates the gRPC code with `protoc`.

fn main() -> std::io::Result<()> {
    tonic_prost_build::configure().compile_protos(&["ballast/node/v1/node.proto"], &["."])
}
