//! Where a trace comes from: files, pipes or standard input.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::decode::decode;
use super::detect::{Detected, detect};
use super::input::Input;
use super::parts::FileClock;
use super::reader::Opened;
use super::stream::Stream;
use super::{Devices, Format, MAX_FILES, Problem, Reader, TimeUnit, Timing, TraceError};

/// How many requests of a file wait to be sorted, and so how far out of order one may be.
const MAX_WINDOW_REQUESTS: usize = 1 << 16;

/// The same over all files, which share it equally.
const MAX_HELD_REQUESTS: usize = 1 << 20;

/// The files of one trace, and what the user says about them.
#[derive(Debug, Clone, Default)]
pub struct Source {
    parts: Vec<Part>,
    format: Option<Format>,
    time_unit: Option<TimeUnit>,
    devices: Option<Devices>,
    timing: Option<Timing>,
    /// How many per-CPU files were not named and are read too.
    added_files: usize,
}

#[derive(Debug, Clone)]
struct Part {
    name: String,
    origin: Origin,
    /// The per-CPU files of one capture have the same number, and any other file has its own.
    capture: usize,
}

#[derive(Debug, Clone)]
enum Origin {
    Path(PathBuf),
    Stdin,
    /// A file without a name, which vanishes however the process ends.
    Spooled(Arc<File>),
}

impl Source {
    /// A trace in these files, where `-` is standard input. A file that is named twice is read
    /// once. `sda.blktrace.0`, or just `sda`, stands for every `sda.blktrace.N` in its folder.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        let named: Vec<PathBuf> = paths.into_iter().map(Into::into).collect();
        let mut seen = HashSet::new();
        let mut source = Self::default();
        for (capture, given) in named.iter().enumerate() {
            // Its own family was found along with it.
            if seen.contains(&identity(given)) {
                continue;
            }
            for path in per_cpu_files(given).unwrap_or_else(|| vec![given.clone()]) {
                if seen.insert(identity(&path)) {
                    source.added_files += usize::from(!named.contains(&path));
                    let (name, origin) = match path.to_str() {
                        Some("-") => ("standard input".into(), Origin::Stdin),
                        _ => (path.display().to_string(), Origin::Path(path)),
                    };
                    source.parts.push(Part { name, origin, capture });
                }
            }
        }
        source
    }

    /// Reads the files in this format. With `None` it is detected.
    pub fn with_format(self, format: Option<Format>) -> Self {
        Self { format, ..self }
    }

    /// Reads time stamps in this unit. With `None` it is the format's own, or for DiskSim the one
    /// that the time stamps suggest, which [`Reader::warnings`] then states.
    pub fn with_time_unit(self, time_unit: Option<TimeUnit>) -> Self {
        Self { time_unit, ..self }
    }

    /// Says whether files that name the same device mean one volume. With `None`, such files are
    /// refused unless their format's names are global.
    pub fn with_devices(self, devices: Option<Devices>) -> Self {
        Self { devices, ..self }
    }

    /// Says when the trace's parts ran. With `None`, parts are refused unless their time stamps
    /// show that they share a clock.
    pub fn with_timing(self, timing: Option<Timing>) -> Self {
        Self { timing, ..self }
    }

    /// Copies standard input and pipes to temporary files, so that every [`Self::open`] gives the
    /// whole trace. Ordinary files are left where they are.
    pub fn repeatable(mut self) -> Result<Self, TraceError> {
        for Part { name, origin, .. } in &mut self.parts {
            if origin.size_bytes().is_none() {
                let mut bytes =
                    origin.open().map_err(|error| Problem::Read(error).in_file(name))?;
                let spool = tempfile::tempfile()
                    .and_then(|mut file| io::copy(&mut bytes, &mut file).map(|_| file))
                    .map_err(|error| Problem::Spool(error).in_file(name))?;
                *origin = Origin::Spooled(Arc::new(spool));
            }
        }
        Ok(self)
    }

    /// Starts reading from the beginning. Readers of one source are independent.
    #[tracing::instrument(level = "debug", name = "open_trace", skip_all)]
    pub fn open(&self) -> Result<Reader, TraceError> {
        if !(1..=MAX_FILES).contains(&self.parts.len()) {
            return Err(TraceError::FileCount(self.parts.len()));
        }
        let window_requests = MAX_WINDOW_REQUESTS.min(MAX_HELD_REQUESTS / self.parts.len());
        let read_bytes = Arc::new(AtomicU64::new(0));
        let mut first: Option<(Format, TimeUnit)> = None;
        let mut streams = Vec::new();
        let is_one_capture =
            (self.devices, self.timing) == (Some(Devices::Same), Some(Timing::OneClock));
        for Part { name, origin, capture } in &self.parts {
            let found = self.recognize(origin, &read_bytes).map_err(|why| why.in_file(name))?;
            // An idle CPU leaves an empty file.
            let Some((input, Detected { format, time_unit, parser })) = found else { continue };
            let (first_format, first_unit) = *first.get_or_insert((format, time_unit));
            if format != first_format {
                return Err(Problem::MixedFormats(format, first_format).in_file(name));
            } else if time_unit != first_unit {
                return Err(Problem::AmbiguousTimeUnit.in_file(name));
            }
            let capture = if is_one_capture { 0 } else { *capture };
            let clock = FileClock::new(format, self.timing);
            streams.push(Stream::new(name.clone(), capture, input, parser, clock, window_requests));
        }
        let no_requests = || Problem::NoRequests.in_file(&self.parts[0].name);
        let (format, time_unit) = first.ok_or_else(no_requests)?;
        let total_bytes = self.parts.iter().map(|part| part.origin.size_bytes()).sum();
        let notes = self.notes(format, time_unit);
        let opened = Opened { format, time_unit, notes, read_bytes, total_bytes };
        let devices = self.devices.or(format.has_global_names().then_some(Devices::Same));
        Reader::start(opened, streams, devices, self.timing)?.ok_or_else(no_requests)
    }

    /// Returns `None` for an empty file.
    fn recognize(
        &self,
        origin: &Origin,
        read_bytes: &Arc<AtomicU64>,
    ) -> Result<Option<(Input, Detected)>, Problem> {
        let mut input = decode(Input::new(Counted(origin.open()?, read_bytes.clone())))?;
        if input.peek(1)?.is_empty() {
            return Ok(None);
        }
        let detected = detect(&mut input, self.format, self.time_unit)?;
        Ok(Some((input, detected)))
    }

    fn notes(&self, format: Format, unit: TimeUnit) -> Vec<String> {
        let mut notes = Vec::new();
        match format.time_unit() {
            None if self.time_unit.is_none() => notes.push(format!(
                "a {format} file does not state its unit of time; assuming {unit} from the look \
                 of its time stamps (set it with --time-unit ms|us|ns|s)"
            )),
            Some(usual) if usual != unit => notes.push(format!(
                "{format} time stamps are in {usual}, but are read as {unit} because of --time-unit"
            )),
            _ => {}
        }
        if format == Format::Tencent {
            notes.push(
                "tencent time stamps are whole seconds, so each second's requests arrive at once \
                 and wait longer than they did"
                    .to_owned(),
            );
        }
        if self.added_files > 0 && self.parts.len() > 1 {
            notes.push(format!("merging all {} per-CPU files of the capture", self.parts.len()));
        }
        notes
    }
}

impl Origin {
    fn open(&self) -> io::Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::Path(path) => Box::new(File::open(path)?),
            Self::Stdin => Box::new(io::stdin()),
            Self::Spooled(file) => Box::new(SharedFile { file: file.clone(), offset: 0 }),
        })
    }

    /// `None` for what can be read only once.
    fn size_bytes(&self) -> Option<u64> {
        let metadata = match self {
            Self::Path(path) => fs::metadata(path).ok()?,
            Self::Stdin => return None,
            Self::Spooled(file) => file.metadata().ok()?,
        };
        (metadata.is_file() || metadata.is_dir()).then_some(metadata.len())
    }
}

/// The same for every path to one file.
fn identity(path: &Path) -> Result<(u64, u64), PathBuf> {
    fs::metadata(path).map(|file| (file.dev(), file.ino())).map_err(|_| path.to_owned())
}

/// The files `DEVICE.blktrace.CPU` that `path` is one of or abbreviates, in the order of CPUs.
fn per_cpu_files(path: &Path) -> Option<Vec<PathBuf>> {
    /// The device, the CPU and what follows it, such as `.gz`.
    fn split(name: &str) -> Option<(&str, u32, &str)> {
        let (device, rest) = name.rsplit_once(".blktrace.")?;
        let (cpu, ending) = rest.split_at(rest.find('.').unwrap_or(rest.len()));
        Some((device, cpu.parse().ok()?, ending))
    }
    let name = path.file_name()?.to_str()?;
    let (device, ending) = match (split(name), path.exists()) {
        (Some((device, _, ending)), true) => (device, ending),
        (None, false) => (name.strip_suffix(".blktrace").unwrap_or(name), ""),
        _ => return None,
    };
    let mut files: Vec<_> = fs::read_dir(path.with_file_name("."))
        .ok()?
        .filter_map(|entry| {
            let name = entry.ok()?.file_name().into_string().ok()?;
            let (its_device, cpu, its_ending) = split(&name)?;
            (its_device == device && its_ending == ending)
                .then(|| (cpu, path.with_file_name(&name)))
        })
        .collect();
    files.sort();
    (!files.is_empty()).then(|| files.into_iter().map(|(_, path)| path).collect())
}

/// Reads a file without moving the offset that its other readers would share.
struct SharedFile {
    file: Arc<File>,
    offset: u64,
}

impl Read for SharedFile {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(out, self.offset).inspect(|&len| self.offset += len as u64)
    }
}

/// Adds what it reads to a total.
struct Counted(Box<dyn Read + Send>, Arc<AtomicU64>);

impl Read for Counted {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.0.read(out)?;
        self.1.fetch_add(len as u64, Ordering::Relaxed);
        Ok(len)
    }
}
