//! Generates the CSI services with `protoc`.

fn main() -> std::io::Result<()> {
    tonic_prost_build::configure().compile_protos(&["../proto/csi/v1/csi.proto"], &["../proto/csi"])
}
