//! The process metrics that every Prometheus client has. One that `/proc` does not give is left out.

use std::time::SystemTime;
use std::{fmt, fs};

use procfs::FromRead;
use procfs::process::Status;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use rustix::process::{Resource, getrlimit};
use rustix::time::{ClockId, clock_gettime};

#[derive(Debug)]
pub(super) struct Process {
    start_seconds: Option<u64>,
}

impl Process {
    /// A daemon makes this as it starts.
    pub fn new() -> Self {
        Self { start_seconds: SystemTime::UNIX_EPOCH.elapsed().ok().map(|time| time.as_secs()) }
    }
}

impl Collector for Process {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let mut write = |name: &str, help: &str, metric: &dyn EncodeMetric| {
            let name = format!("process_{name}");
            metric.encode(encoder.encode_descriptor(&name, help, None, metric.metric_type())?)
        };
        let cpu = clock_gettime(ClockId::ProcessCPUTime);
        let cpu_seconds = cpu.tv_sec as f64 + cpu.tv_nsec as f64 / 1e9;
        write("cpu_seconds", "User and system CPU time.", &ConstCounter::new(cpu_seconds))?;

        let status = Status::from_file("/proc/self/status").ok();
        let (resident, mapped, threads) =
            status.map(|it| (it.vmrss, it.vmsize, Some(it.threads))).unwrap_or_default();
        let open_fds = fs::read_dir("/proc/self/fd").ok().map(|entries| entries.count() as u64);
        for (name, help, value) in [
            ("resident_memory_bytes", "Memory that is resident.", resident.map(|kib| kib << 10)),
            ("virtual_memory_bytes", "Memory that is mapped.", mapped.map(|kib| kib << 10)),
            ("threads", "Threads that exist.", threads),
            ("open_fds", "File descriptors that are open.", open_fds),
            ("max_fds", "The limit on file descriptors.", getrlimit(Resource::Nofile).current),
            ("start_time_seconds", "When it started, since the Unix epoch.", self.start_seconds),
        ] {
            if let Some(value) = value {
                write(name, help, &ConstGauge::new(value as f64))?;
            }
        }
        Ok(())
    }
}
