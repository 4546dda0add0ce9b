//! A volume's pages: where they are, how hot they are, and how hot they are about to be.

use serde::{Deserialize, Serialize};

use super::is_default;
use crate::ids::PageIndex;
use crate::load::Load;

/// Pages of one volume that are in one place.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PageGroup {
    /// Their drive, or `None` for each page's place on the volume's home.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub drive: Option<String>,
    /// The pages.
    pub pages: Vec<Page>,
    /// In a file of format 1, this volume's part of [`super::Drive::promoted_bytes_in_day`], in
    /// pages.
    #[serde(default, skip_serializing_if = "is_default")]
    pub arrived_in_day: u32,
}

/// A page and its heat, per second. The fields are those of [`Load`], in single precision
/// because a snapshot can hold millions of pages.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Page {
    /// Its position in the volume.
    pub index: PageIndex,
    /// Read requests.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reads: f32,
    /// Write requests.
    #[serde(default, skip_serializing_if = "is_default")]
    pub writes: f32,
    /// Bytes read.
    #[serde(default, skip_serializing_if = "is_default")]
    pub read_bytes: f32,
    /// Bytes written.
    #[serde(default, skip_serializing_if = "is_default")]
    pub write_bytes: f32,
    /// The requests that were sequential.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sequential: f32,
    /// Its share of the flushes of its drive.
    #[serde(default, skip_serializing_if = "is_default")]
    pub flushes: f32,
    /// On how many separate occasions its heat rests. Under `watermark`, these are the samples
    /// in a row that saw it. Without it, the heat has held for a whole heat window.
    #[serde(default, skip_serializing_if = "is_default")]
    pub sightings: f32,
}

impl Page {
    /// The page at `index` with this load.
    pub fn new(index: PageIndex, load: Load) -> Self {
        Self {
            index,
            reads: load.reads as f32,
            writes: load.writes as f32,
            read_bytes: load.read_bytes as f32,
            write_bytes: load.write_bytes as f32,
            sequential: load.sequential as f32,
            flushes: load.flushes as f32,
            sightings: 0.0,
        }
    }

    /// Its load.
    pub fn load(&self) -> Load {
        Load {
            reads: self.reads.into(),
            writes: self.writes.into(),
            read_bytes: self.read_bytes.into(),
            write_bytes: self.write_bytes.into(),
            sequential: self.sequential.into(),
            flushes: self.flushes.into(),
        }
    }
}

/// Heat that a page is expected to have for a limited time, as the head of a log or a daily peak
/// passes over it. `adaptive` judges the page by this, in place of its present heat.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Visit {
    /// The page, with the heat that it will have.
    pub page: Page,
    /// The time until the visit begins. Zero if it has begun.
    pub due_seconds: f64,
    /// For how long it will go on from then.
    pub lasts_seconds: f64,
    /// For a page of a circular log, the fraction of each lap that the head spends on it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub lap_share: f64,
}
