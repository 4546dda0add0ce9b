//! Generates the gRPC code with `protoc`.

fn main() -> std::io::Result<()> {
    let files = [
        "ballast/node/v1/node.proto",
        "ballast/v1/cluster.proto",
        "ballast/v1/drive.proto",
        "ballast/v1/job.proto",
        "ballast/v1/load.proto",
        "ballast/v1/plan.proto",
        "ballast/v1/volume.proto",
    ];
    tonic_prost_build::configure().compile_protos(&files, &["."])
}
