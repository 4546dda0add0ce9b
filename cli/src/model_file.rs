//! The file in which a node's model is kept.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use ballast_model::capacity::{CapacityError, NODE_MODEL_VERSION, NodeModel};
use ballast_model::units::KIB;
use serde::Deserialize;

use crate::new_file::{Kind, NewFile};
use crate::text_file;

/// Where `fit` saves and `predict` looks, unless told otherwise.
pub const DEFAULT_PATH: &str = "capacity.json";
const MAX_FILE_BYTES: u64 = 64 * KIB;

/// The model at `path`, which is valid.
pub fn load(path: &Path) -> Result<NodeModel> {
    #[derive(Deserialize)]
    #[serde(expecting = "a model that `ballast capacity fit` saved")]
    struct Version {
        version: u32,
    }
    let read = || {
        let text = text_file::read(path, MAX_FILE_BYTES)?;
        let Version { version } = serde_json::from_str(&text)?;
        ensure!(version <= NODE_MODEL_VERSION, CapacityError::Version(version));
        let model: NodeModel = serde_json::from_str(&text)?;
        model.validate()?;
        Ok(model)
    };
    read().with_context(|| format!("cannot use the capacity model {}", path.display()))
}

/// A place for a model. Only an earlier model is replaced, and never, say, the measurements.
pub fn reserve(path: &Path) -> Result<NewFile> {
    NewFile::at(path, Kind { name: "a capacity model", is_at: |path| load(path).is_ok() })
}

pub fn save(file: NewFile, model: &NodeModel) -> Result<()> {
    file.save(&(serde_json::to_string_pretty(model)? + "\n"))
}
