//! The state directory: a record of each staged volume, and room for images.
//!
//! A record says what was meant, and is written before the kernel is asked. Whether the device and
//! the mounts exist is always asked of the kernel, so a crash or a reboot leaves nothing wrong.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::capability::{Capability, FileSystem};
use crate::error::{Action, Result};
use crate::names::{Attachment, Handle, Tag};

const FORMAT: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub attachment: Attachment,
    pub tag: Tag,
    pub staging_path: PathBuf,
    pub capability: Capability,
    /// `None` for a raw device.
    pub file_system: Option<FileSystem>,
    pub targets: BTreeMap<PathBuf, Target>,
    /// Why a flush failed, until a caller has been told.
    pub failed_flush: Option<String>,
}

/// How a volume is published at one path.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Target {
    pub capability: Capability,
    pub read_only: bool,
}

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    volume: T,
}

pub struct Records {
    volumes: PathBuf,
    /// Emptied at each start.
    pub scratch: PathBuf,
    _lock: File,
}

impl Records {
    /// Refuses a directory that another node service is using.
    pub fn open(dir: &Path) -> Result<Self> {
        let open = || {
            let dir = std::path::absolute(dir)?;
            let (volumes, scratch) = (dir.join("volumes"), dir.join("images"));
            for dir in [&volumes, &scratch] {
                DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
            }
            let lock = File::open(&volumes)?;
            lock.try_lock().map_err(|error| match error {
                fs::TryLockError::WouldBlock => io::Error::other("another node service has it"),
                fs::TryLockError::Error(error) => error,
            })?;
            for entry in fs::read_dir(&scratch)? {
                let entry = entry?;
                if entry.file_name().as_encoded_bytes().starts_with(b".tmp") {
                    fs::remove_file(entry.path())?;
                }
            }
            io::Result::Ok(Self { volumes, scratch, _lock: lock })
        };
        open().action(format!("use the state directory {}", dir.display()))
    }

    fn path(&self, volume: &Handle) -> PathBuf {
        self.volumes.join(format!("{}.json", volume.id))
    }

    pub fn load(&self, volume: &Handle) -> Result<Option<Record>> {
        read(&self.path(volume))
    }

    /// One that cannot be read does not hide the others.
    pub fn all(&self) -> Result<Vec<Result<Record>>> {
        let entries = fs::read_dir(&self.volumes).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let entries = entries.action(format!("list {}", self.volumes.display()))?;
        Ok(entries.iter().filter_map(|entry| read(&entry.path()).transpose()).collect())
    }

    pub fn store(&self, record: &Record) -> Result<()> {
        let path = self.path(&record.attachment.volume);
        let store = || {
            let mut file = tempfile::NamedTempFile::new_in(&self.scratch)?;
            file.write_all(&serde_json::to_vec_pretty(&Stored {
                format: FORMAT,
                volume: record,
            })?)?;
            file.as_file().sync_all()?;
            io::Result::Ok(file.persist(&path)?)
        };
        store().map(drop).action(format!("write {}", path.display()))
    }

    pub fn remove(&self, volume: &Handle) -> Result<()> {
        let path = self.path(volume);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.action(format!("remove {}", path.display())),
        }
    }
}

fn read(path: &Path) -> Result<Option<Record>> {
    let read = || {
        let text = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            text => text?,
        };
        let Stored { format, volume } = serde_json::from_slice::<Stored<serde_json::Value>>(&text)?;
        if format != FORMAT {
            let cause = format!("it has format {format}, and this version reads {FORMAT}");
            return Err(io::Error::other(cause));
        }
        Ok(Some(serde_json::from_value(volume)?))
    };
    read().action(format!("read {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = r#"{"format": 1, "volume": {
        "attachment": {
            "volume": {"name": "v", "id": "6f1f6a52-3c1e-4c55-9d0a-0b8a6c1d2e3f"}, "revision": 3
        },
        "tag": "0c7d3b1e-51f7-4a52-8a7e-5f0e9b6d4c21",
        "stagingPath": "/stage",
        "capability": {"access": {"mount": {"fileSystem": null, "flags": []}}, "writers": "many"},
        "fileSystem": "ext4",
        "targets": {"/pod": {"capability": {"access": "block", "writers": "one"}, "readOnly": true}}
    }}"#;

    #[test]
    fn the_first_format_is_read_and_a_newer_one_is_refused_alone() {
        let dir = tempfile::tempdir().unwrap();
        let records = Records::open(dir.path()).unwrap();
        fs::write(records.volumes.join("a.json"), SAMPLE).unwrap();
        fs::write(records.volumes.join("b.json"), r#"{"format": 2, "volume": 0}"#).unwrap();
        let (good, bad): (Vec<_>, Vec<_>) =
            records.all().unwrap().into_iter().partition(Result::is_ok);
        assert!(bad[0].as_ref().unwrap_err().to_string().contains("b.json: it has format 2"));

        let record = good[0].as_ref().unwrap();
        records.store(record).unwrap();
        assert_eq!(records.load(&record.attachment.volume).unwrap().as_ref(), Some(record));
    }

    #[test]
    fn a_second_service_is_refused_the_directory() {
        let dir = tempfile::tempdir().unwrap();
        let _first = Records::open(dir.path()).unwrap();
        let error = Records::open(dir.path()).err().unwrap();
        assert!(error.to_string().contains("another node service"));
    }
}
