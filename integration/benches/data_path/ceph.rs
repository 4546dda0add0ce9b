//! A Ceph cluster of one monitor and three BlueStore OSDs on files, with one RBD image.
//!
//! Every daemon listens only on the sandbox's loopback address, and ends with the benchmark.

use std::fs;
use std::path::Path;

use ballast_integration::{Process, Sandbox, eventually};

use crate::rig::VOLUME_BYTES;

const OSDS: usize = 3;

/// The files are sparse.
const OSD_BYTES: u64 = 4 << 30;

pub struct Ceph {
    _daemons: Vec<Process>,
    /// Its programs find the cluster's configuration. It comes last so that it outlasts them.
    pub sandbox: Sandbox,
}

impl Ceph {
    /// The flags with which fio reaches the image.
    pub const ENGINE: &str = "--ioengine=rbd --pool=rbd --rbdname=image";

    /// Returns once the image can be written with this many copies.
    pub fn start(dir: &Path, copies: u32) -> Self {
        let sandbox = Sandbox::within(dir);
        let (root, host) = (sandbox.path(""), sandbox.host());
        let (root, file) = (root.display(), sandbox.path("ceph.conf"));
        let sandbox = sandbox.with_variables(&[("CEPH_CONF", &file.to_string_lossy())]);
        let (id, monitor) = (new_uuid(), format!("[v2:{}]", sandbox.free_address()));
        // Authentication, encryption and the client's cache are off, as they are for Ballast. A
        // virtual disk often claims to rotate, which would give BlueStore its slower settings.
        let settings = format!(
            "[global]
            fsid = {id}
            mon host = {monitor}
            public addr = {host}
            cluster addr = {host}
            auth cluster required = none
            auth service required = none
            auth client required = none
            ms mon client mode = crc
            rbd cache = false
            bluestore debug enforce settings = ssd
            bluestore block size = {OSD_BYTES}
            osd pool default size = {copies}
            osd crush chooseleaf type = 0
            mon data avail crit = 1
            debug ms = 0
            run dir = {root}
            crash dir = {root}
            mon data = {root}/mon
            osd data = {root}/osd$id
            log file = {root}/$name.log
            mon cluster log file = {root}/cluster.log\n"
        );
        sandbox.write(&file, settings);

        let run = |line: &str| sandbox.run(line).success();
        run(&format!("monmaptool --create --fsid {id} --addv a {monitor} monmap"));
        run("ceph-mon --mkfs --id a --monmap monmap");
        let mut daemons = vec![sandbox.start("ceph-mon", "ceph-mon --foreground --id a")];
        for _ in 0..OSDS {
            let uuid = new_uuid();
            let number = run(&format!("ceph osd new {uuid}")).trim().to_owned();
            fs::create_dir(sandbox.path(format!("osd{number}"))).expect("an OSD's directory");
            run(&format!("ceph-osd --id {number} --mkfs --osd-uuid {uuid} --no-mon-config"));
            daemons
                .push(sandbox.start("ceph-osd", &format!("ceph-osd --foreground --id {number}")));
        }
        eventually("every OSD being up", || {
            daemons.iter_mut().for_each(Process::assert_running);
            let status = sandbox.run("ceph osd stat --format json").json();
            if status["num_up_osds"] == OSDS { Ok(()) } else { Err(status) }
        });
        run("ceph osd pool create rbd 32");
        run("rbd pool init rbd");
        run(&format!("rbd create image --size {}M", VOLUME_BYTES >> 20));
        assert_eq!(sandbox.run("ceph osd pool get rbd size --format json").json()["size"], copies);
        Self { _daemons: daemons, sandbox }
    }
}

fn new_uuid() -> String {
    fs::read_to_string("/proc/sys/kernel/random/uuid").expect("a UUID").trim().to_owned()
}
