//! Generates the gRPC code with `protoc`.

fn main() -> std::io::Result<()> {
    let files = [
        "ballast/node/v1/node.proto",
        "ballast/peer/v1/peer.proto",
        "ballast/v1/cache.proto",
        "ballast/v1/client.proto",
        "ballast/v1/cluster.proto",
        "ballast/v1/drive.proto",
        "ballast/v1/error.proto",
        "ballast/v1/job.proto",
        "ballast/v1/load.proto",
        "ballast/v1/maintenance.proto",
        "ballast/v1/plan.proto",
        "ballast/v1/problem.proto",
        "ballast/v1/recovery.proto",
        "ballast/v1/snapshot.proto",
        "ballast/v1/volume.proto",
        "ballast/v1/watch.proto",
    ];
    let out_dir = std::env::var_os("OUT_DIR").ok_or(std::io::ErrorKind::NotFound)?;
    // `Bytes` lets a payload be shared rather than copied when a request is sent again.
    tonic_prost_build::configure()
        .file_descriptor_set_path(std::path::Path::new(&out_dir).join("descriptors.bin"))
        .bytes(".ballast.peer")
        .compile_protos(&files, &["."])
}
