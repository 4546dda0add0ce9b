//! Gives numbers to the volumes that records name.

use rustc_hash::FxHashMap;

use super::{Devices, MAX_VOLUMES, Problem};

/// The most that all volumes' names take together.
const MAX_NAME_BYTES: usize = 16 << 20;

/// How a record names its volume: by text, by a number or by both.
#[derive(Clone, Copy, Default)]
pub struct VolumeName<'a> {
    pub text: &'a [u8],
    pub number: u64,
}

/// A volume in the order of parsing, which depends on how records are spread over files.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct VolumeKey(u32);

#[derive(Default)]
pub struct Volumes {
    /// With `None`, a name that two captures have is an error.
    devices: Option<Devices>,
    /// By key, the capture that first named each volume.
    captures: Vec<usize>,
    numbered: FxHashMap<(usize, u64), VolumeKey>,
    named: FxHashMap<Box<[u8]>, VolumeKey>,
    name_bytes: usize,
    scratch: Vec<u8>,
    /// By key, the index of each volume that has had a request.
    indexes: Vec<Option<u32>>,
    count: u32,
}

impl Volumes {
    pub fn new(devices: Option<Devices>) -> Self {
        Self { devices, ..Self::default() }
    }

    /// The key of the volume that has this name in this capture.
    #[inline]
    pub fn key(&mut self, capture: usize, name: VolumeName<'_>) -> Result<VolumeKey, Problem> {
        let scope = if self.devices == Some(Devices::Separate) { capture } else { 0 };
        let known = if name.text.is_empty() {
            self.numbered.get(&(scope, name.number))
        } else {
            self.scratch.clear();
            self.scratch.extend_from_slice(&scope.to_le_bytes());
            self.scratch.extend_from_slice(&name.number.to_le_bytes());
            self.scratch.extend_from_slice(name.text);
            self.named.get(&self.scratch[..])
        };
        if let Some(&key) = known {
            let is_unclear = self.devices.is_none() && self.captures[key.0 as usize] != capture;
            return if is_unclear { Err(Problem::AmbiguousDevices) } else { Ok(key) };
        }
        let key = VolumeKey(self.indexes.len() as u32);
        self.name_bytes += name.text.len();
        if key.0 == MAX_VOLUMES {
            return Err(Problem::TooManyVolumes);
        } else if self.name_bytes > MAX_NAME_BYTES {
            return Err(Problem::Expected("the volumes' names to take at most 16 MiB together"));
        } else if name.text.is_empty() {
            self.numbered.insert((scope, name.number), key);
        } else {
            self.named.insert(self.scratch[..].into(), key);
        }
        self.indexes.push(None);
        self.captures.push(capture);
        Ok(key)
    }

    /// The volume's index, counted in the order of first calls.
    #[inline]
    pub fn index(&mut self, key: VolumeKey) -> u32 {
        *self.indexes[key.0 as usize].get_or_insert_with(|| {
            self.count += 1;
            self.count - 1
        })
    }

    /// How many volumes have an index.
    pub fn count(&self) -> u32 {
        self.count
    }
}
