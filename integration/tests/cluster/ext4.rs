//! A real file system on a volume, through nbdfuse and a loop device.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use ballast_integration::{
    Cluster, Process, Sandbox, assert_same, eventually, eventually_succeeds, noise,
};

const FILES: usize = 40;

/// The volume as the file `fuse/nbd`.
struct Attachment<'a> {
    sandbox: &'a Sandbox,
    nbdfuse: Process,
}

impl<'a> Attachment<'a> {
    fn new(sandbox: &'a Sandbox, uri: &str) -> Self {
        fs::create_dir_all(sandbox.path("fuse")).expect("a mount point");
        let mut nbdfuse = sandbox.start("nbdfuse", &format!("nbdfuse -o auto_unmount fuse {uri}"));
        eventually("the FUSE mount", || {
            nbdfuse.assert_running();
            fs::metadata(sandbox.path("fuse/nbd"))
        });
        Self { sandbox, nbdfuse }
    }

    /// Mounts the file system for the length of `work`.
    ///
    /// The mount is in a namespace that one child holds, so it and its loop device go away however
    /// the test ends.
    fn mounted<T>(&self, work: impl FnOnce(&Path) -> T) -> T {
        let dir = self.sandbox.path("mnt");
        fs::create_dir_all(&dir).expect("a mount point");
        let script = "mount -t ext4 -o loop,discard fuse/nbd mnt && echo mounted && exec sleep 1d";
        let mut holder =
            self.sandbox.start_words("mount", &["unshare", "--mount", "sh", "-c", script]);
        assert_eq!(holder.first_line(), "mounted");
        let result = work(&PathBuf::from(format!("/proc/{}/cwd/mnt", holder.id())));
        let unmount = format!("nsenter --target {} --mount umount {}", holder.id(), dir.display());
        self.sandbox.run(&unmount).success();
        result
    }

    fn detach(self) {
        // The loop device lets go of the file a moment after its own unmount.
        eventually_succeeds("the FUSE unmount", || self.sandbox.run("fusermount3 -u fuse"));
        self.nbdfuse.finish().success();
    }
}

/// Replaces files one after another until `enough`, and returns what each must hold.
fn churn(root: &Path, enough: impl Fn() -> bool) -> BTreeMap<String, Vec<u8>> {
    let mut files = BTreeMap::new();
    for round in (0..).take_while(|&round| round < FILES || !enough()) {
        let (name, contents) =
            (format!("f{}", round % FILES), noise(round, round * 77_773 % 600_011));
        let mut file = File::create(root.join("new")).expect("a new file");
        file.write_all(&contents).expect("a write");
        if round % 3 == 0 {
            file.sync_all().expect("a sync");
        }
        fs::rename(root.join("new"), root.join(&name)).expect("a rename");
        files.insert(name, contents);
        thread::sleep(Duration::from_millis(20));
    }
    files
}

#[test]
#[ignore = "needs root"]
fn ext4_passes_e2fsck_and_keeps_its_files_after_moves_under_writes_needs_root() {
    let cluster = Cluster::with_nodes(3);
    let sandbox = &cluster.sandbox;
    cluster.create("v", 64, "n1/d");
    cluster.set_copy_rate("8MiB");

    let attachment = Attachment::new(sandbox, &cluster.unix_uri("n1", "v"));
    sandbox.run("mkfs.ext4 -q -F fuse/nbd").success();
    let files = attachment.mounted(|root| {
        churn(root, || true);
        thread::scope(|scope| {
            let mover = scope.spawn(|| {
                cluster.move_volume("v", "n2/d");
                cluster.move_volume("v", "n3/d");
            });
            churn(root, || mover.is_finished())
        })
    });
    attachment.detach();

    // A new attachment at another agent has nothing cached.
    let attachment = Attachment::new(sandbox, &cluster.uri("n2", "v"));
    sandbox.run("e2fsck -f -n fuse/nbd").success();
    attachment.mounted(|root| {
        for (name, contents) in &files {
            assert_same(0, &fs::read(root.join(name)).unwrap(), contents);
        }
    });
    attachment.detach();
}
