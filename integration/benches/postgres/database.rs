//! PostgreSQL on ext4 in a file, which is a plain image or a volume behind nbdfuse.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use ballast_integration::{Process, Sandbox, eventually_succeeds};
use rustix::fs::{Advice, fadvise};

/// A twentieth of the database. All else is as `initdb` leaves it.
const SHARED_BUFFERS: &str = "16MB";

/// Debian keeps each version's programs off the `PATH`.
static PROGRAMS: LazyLock<String> = LazyLock::new(|| {
    let versions = fs::read_dir("/usr/lib/postgresql").expect("Debian's PostgreSQL").flatten();
    let dirs = versions.map(|version| version.path().join("bin"));
    let dir = dirs.filter(|dir| dir.join("initdb").exists()).max().expect("Debian's initdb");
    dir.display().to_string()
});

/// A command line that runs one of PostgreSQL's programs as its user. It may not run as root.
fn as_postgres(line: &str) -> String {
    let user = "--reuid postgres --regid postgres --clear-groups --pdeathsig KILL";
    format!("setpriv {user} {}/{line}", *PROGRAMS)
}

/// A running server, with its file system mounted at `mnt` in the sandbox.
pub struct Database<'a> {
    sandbox: &'a Sandbox,
    server: Process,
}

impl<'a> Database<'a> {
    /// Makes a file system in `image`, with pgbench's tables. Returns the database's size.
    pub fn create(sandbox: &'a Sandbox, image: &str, image_bytes: u64, scale: u32) -> u64 {
        File::create(sandbox.path(image)).and_then(|it| it.set_len(image_bytes)).expect("an image");
        let eager = "lazy_itable_init=0,lazy_journal_init=0";
        sandbox.run(&format!("mkfs.ext4 -q -b 4096 -E {eager} {image}")).success();
        mount(sandbox, image);
        sandbox.run("chown postgres mnt").success();
        sandbox.run(&as_postgres("initdb --no-locale --auth trust mnt/data")).success();
        let database = Self::serve(sandbox);
        database.client(&format!("pgbench --initialize --scale {scale}")).finish().success();
        let query = "psql -At -c select(pg_database_size(current_database()))";
        let size = database.client(query).finish().success();
        database.stop();
        size.trim().parse().expect("a size in bytes")
    }

    /// Mounts a copy of such an image, and starts the server.
    pub fn start(sandbox: &'a Sandbox, image: &str) -> Self {
        mount(sandbox, image);
        Self::serve(sandbox)
    }

    fn serve(sandbox: &'a Sandbox) -> Self {
        let flags =
            format!("-k {} -c shared_buffers={SHARED_BUFFERS}", sandbox.path("run").display());
        let line = as_postgres(&format!("postgres -D mnt/data -c listen_addresses= {flags}"));
        let database = Self { sandbox, server: sandbox.start("postgres", &line) };
        eventually_succeeds("PostgreSQL starting", || database.client("pg_isready").finish());
        database
    }

    /// Starts one of PostgreSQL's clients. It may write files under `run`.
    pub fn client(&self, line: &str) -> Process {
        let line = format!("{line} -h {} -U postgres", self.sandbox.path("run").display());
        self.sandbox.start("run", &as_postgres(&line))
    }

    /// The files of its tables and indexes, but for the smallest.
    pub fn table_files(&self) -> Vec<File> {
        let entries = |dir: PathBuf| fs::read_dir(dir).expect("a database's directory").flatten();
        let databases = entries(self.sandbox.path("mnt/data/base"));
        let files = databases.flat_map(|database| entries(database.path()));
        let large = files.filter(|file| file.metadata().is_ok_and(|it| it.len() > 1 << 20));
        large.map(|file| File::open(file.path()).expect("a table's file")).collect()
    }

    /// Stops the server cleanly, and unmounts its file system.
    pub fn stop(self) {
        self.server.terminate().success();
        self.sandbox.run("umount mnt").success();
    }
}

/// Has the page cache write back what it holds of these files, and drop it.
pub fn evict(files: &[File]) {
    for file in files {
        fadvise(file, 0, None, Advice::DontNeed).expect("advice to the page cache");
    }
}

fn mount(sandbox: &Sandbox, image: &str) {
    let open_to = |path: &Path, mode| fs::set_permissions(path, PermissionsExt::from_mode(mode));
    fs::create_dir_all(sandbox.path("mnt"))
        .and(fs::create_dir_all(sandbox.path("run")))
        .expect("directories");
    open_to(&sandbox.path(""), 0o711).expect("a way in for PostgreSQL's user");
    sandbox.run("chown postgres run").success();
    sandbox.run(&format!("mount -t ext4 -o loop,noatime {image} mnt")).success();
    // Or the page cache would hold the database a second time, as blocks of the image.
    if image.starts_with("fuse/") {
        let device = sandbox.run("findmnt --noheadings --output SOURCE mnt").success();
        sandbox.run(&format!("losetup --direct-io=on {device}")).success();
    }
}
