//! The container image, built with buildah on a base from debootstrap.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use ballast_integration::{Sandbox, ballast_binary};

use super::shipped;

/// A container of the image, in storage that ends with the sandbox.
pub struct Image {
    storage: PathBuf,
    container: String,
    /// The container's files.
    pub root: String,
}

impl Image {
    pub fn build(sandbox: &Sandbox) -> Self {
        let storage = sandbox.path("storage.conf");
        let [graph, run] = ["graph", "run"].map(|dir| sandbox.path(dir));
        let conf = format!("[storage]\ndriver = 'vfs'\ngraphroot = {graph:?}\nrunroot = {run:?}\n");
        std::fs::write(&storage, conf).expect("a file");
        let mut image = Self { storage, container: String::new(), root: String::new() };
        image.tool(&[&shipped("scripts/build-base-image")]);
        let base = "--build-arg=BASE=localhost/ballast-base";
        image.tool(&[
            &shipped("scripts/build-image"),
            ballast_binary(),
            "ballast",
            base,
            "--pull-never",
        ]);
        image.container = image.tool(&["buildah", "from", "--pull-never", "localhost/ballast"]);
        image.root = image.tool(&["buildah", "mount", &image.container]);
        image
    }

    /// Runs the image's entry point, and returns its standard output.
    pub fn run(&self, arguments: &[&str]) -> String {
        let format = "--format={{index .OCIv1.Config.Entrypoint 0}}";
        let entry = self.tool(&["buildah", "inspect", format, &self.container]);
        self.tool(
            &[&["buildah", "run", "--user=65532", &self.container, "--", &entry], arguments]
                .concat(),
        )
    }

    /// These take longer than the sandbox waits for a program.
    fn tool(&self, words: &[&str]) -> String {
        let output = Command::new(words[0])
            .args(&words[1..])
            .env("CONTAINERS_STORAGE_CONF", &self.storage)
            .env("BUILDAH_ISOLATION", "chroot")
            .stdin(Stdio::null())
            .output()
            .expect("buildah and bash");
        let [stdout, stderr] =
            [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
        assert!(
            output.status.success(),
            "{words:?} ended with {}:\n{stdout}{stderr}",
            output.status
        );
        stdout.trim().to_owned()
    }
}
