//! The value of `--drive`.

use std::path::PathBuf;
use std::str::FromStr;

use ballast_model::emulation::{Profile, ProfileError};
use ballast_model::name::{Name, NameError};
use ballast_model::units::{Bytes, SizeError};

const KEYS: [&str; 6] = ["name", "path", "size", "tier", "emulate", "speed"];

/// A drive as the operator describes it:
/// `name=N,path=P[,size=S][,tier=T][,emulate=hdd|ssd|nvme][,speed=X]`.
#[derive(Debug, Clone, PartialEq)]
pub struct DriveSpec {
    /// The drive's name on its node.
    pub name: Name,
    /// A block device or a file.
    pub path: PathBuf,
    /// The size in bytes with which to create a file that does not exist.
    pub size: Option<u64>,
    /// The tier, if not that of the emulated profile or of the device.
    pub tier: Option<Name>,
    /// The kind of drive whose service times to imitate.
    pub emulate: Option<Profile>,
}

/// Why text does not describe a drive.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its fields mean")]
pub enum SpecError {
    #[error("{0:?} is not KEY=VALUE; describe a drive as name=N,path=P[,size=S][,tier=T]")]
    NotAPair(String),
    #[error("{0:?} is not a drive setting; use name, path, size, tier, emulate or speed")]
    UnknownKey(String),
    #[error("{0}= is given twice; repeat the flag for each drive")]
    Repeated(&'static str),
    #[error("the path {0:?} runs on into {1}=; separate a drive's settings with commas")]
    RunOn(String, &'static str),
    #[error("{0}= has no value")]
    Empty(&'static str),
    #[error("a drive needs {0}=")]
    Missing(&'static str),
    #[error("in {0}=, {1}")]
    Name(&'static str, NameError),
    #[error(transparent)]
    Size(#[from] SizeError),
    #[error(transparent)]
    Profile(#[from] ProfileError),
    #[error("{0:?} is not a speed; write a factor such as 0.5")]
    Speed(String),
    #[error("speed= scales an emulated profile, so it needs emulate=")]
    SpeedWithoutProfile,
}

impl FromStr for DriveSpec {
    type Err = SpecError;

    fn from_str(text: &str) -> Result<Self, SpecError> {
        let mut values = [None; KEYS.len()];
        for pair in text.split(',').map(str::trim).filter(|pair| !pair.is_empty()) {
            let (key, value) =
                pair.split_once('=').ok_or_else(|| SpecError::NotAPair(pair.into()))?;
            let (key, value) = (key.trim(), value.trim());
            let known = KEYS.iter().position(|&known| known == key);
            let position = known.ok_or_else(|| SpecError::UnknownKey(key.into()))?;
            if value.is_empty() {
                return Err(SpecError::Empty(KEYS[position]));
            }
            if values[position].replace(value).is_some() {
                return Err(SpecError::Repeated(KEYS[position]));
            }
        }
        let [name, path, size, tier, emulate, speed] = values;
        if let Some((path, key)) = path.and_then(|path| Some((path, setting_in(path)?))) {
            return Err(SpecError::RunOn(path.into(), key));
        }
        let named = |key, text: &str| text.parse().map_err(|cause| SpecError::Name(key, cause));
        let mut emulate = emulate.map(Profile::from_str).transpose()?;
        if let Some(speed) = speed {
            let factor = speed.parse().map_err(|_| SpecError::Speed(speed.into()))?;
            emulate = Some(emulate.ok_or(SpecError::SpeedWithoutProfile)?.at_speed(factor)?);
        }
        Ok(Self {
            name: named("name", name.ok_or(SpecError::Missing("name"))?)?,
            path: path.ok_or(SpecError::Missing("path"))?.into(),
            size: size.map(Bytes::from_str).transpose()?.map(|size| size.0),
            tier: tier.map(|tier| named("tier", tier)).transpose()?,
            emulate,
        })
    }
}

/// The key of a setting that has become part of a path for want of a comma. A directory may well be
/// called `tier=ssd`, so a key that follows a slash does not count.
fn setting_in(path: &str) -> Option<&'static str> {
    let mut before_signs = path.match_indices('=').map(|(at, _)| path[..at].trim_end());
    before_signs.find_map(|before| {
        let is_run_on = |key: &&str| before.strip_suffix(key).is_some_and(|it| !it.ends_with('/'));
        KEYS.into_iter().find(is_run_on)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_come_in_any_order() {
        let spec = "speed=0.5, path=/a b/c=d,emulate=hdd,size=1 GiB,tier=cold,name=d0,".parse();
        let expected = DriveSpec {
            name: "d0".parse().unwrap(),
            path: "/a b/c=d".into(),
            size: Some(1 << 30),
            tier: Some("cold".parse().unwrap()),
            emulate: Some(Profile::HDD.at_speed(0.5).unwrap()),
        };
        assert_eq!(spec, Ok(expected));
    }

    #[test]
    fn a_bad_description_names_the_cause() {
        for (text, cause) in [
            ("", "needs name="),
            ("name=a", "needs path="),
            ("/dev/sdb", "is not KEY=VALUE"),
            ("name=a,path=", "path= has no value"),
            ("name=a,path=a.img tier=ssd", "runs on into tier="),
            ("name=a,path=a.img:size = 1G", "runs on into size="),
            ("name=a,path=a.imgtier=ssd", "runs on into tier="),
            ("name=a,path=p,name=b", "name= is given twice"),
            ("name=a,path=p,colour=red", "\"colour\" is not a drive setting"),
            ("name=a/b,path=p", "in name=, the name \"a/b\" holds '/'"),
            ("name=a,path=p,tier=-", "in tier="),
            ("name=a,path=p,size=lots", "\"lots\" is not a size"),
            ("name=a,path=p,emulate=tape", "use hdd, ssd or nvme"),
            ("name=a,path=p,speed=2", "needs emulate="),
            ("name=a,path=p,emulate=hdd,speed=fast", "\"fast\" is not a speed"),
            ("name=a,path=p,emulate=hdd,speed=0", "from 0.01 to 100"),
        ] {
            let message = text.parse::<DriveSpec>().unwrap_err().to_string();
            assert!(message.contains(cause), "{text}: {message}");
        }
    }
}
