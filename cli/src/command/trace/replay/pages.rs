//! What is done to the touched pages before a replay. Neither step changes what they read as.

use anyhow::{Context, Result};
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::client::Client as Connection;
use futures::{StreamExt, TryStreamExt, stream};

use super::footprint::Layout;
use crate::trace_files::bar;

/// Enough to keep several drives busy and to let allocations be committed together.
const PAGES_AT_ONCE: usize = 16;

/// The write that allocates a page.
const BLOCK_BYTES: u64 = 4096;

/// Whether any touched page holds more than zeros.
pub async fn any_holds_data(volume: &Connection, layout: &Layout) -> Result<bool> {
    let bar =
        &bar(layout.pages.len() as u64, "Checking {bar:30.cyan} {pos} of {len} pages, {eta} left")?;
    let zeros = &vec![0; CHUNK_BYTES as usize];
    let checks = stream::iter(&layout.pages).map(|page| async move {
        for start in page.clone().step_by(zeros.len()) {
            let data =
                volume.read(start, (page.end - start).min(CHUNK_BYTES.into()) as u32).await?;
            if !zeros.starts_with(&data) {
                return anyhow::Ok(true);
            }
        }
        bar.inc(1);
        Ok(false)
    });
    let found = checks.buffer_unordered(PAGES_AT_ONCE).try_any(async |holds_data| holds_data).await;
    found.context("cannot check that the volume is empty")
}

/// Gives every touched page a slot, by writing its first block back as it is. A page without one
/// answers reads without a drive, and makes its first write wait for the allocation.
pub async fn allocate(volume: &Connection, layout: &Layout) -> Result<()> {
    let bar = &bar(
        layout.pages.len() as u64,
        "Allocating {bar:30.cyan} {pos} of {len} pages, {eta} left",
    )?;
    let writes = stream::iter(&layout.pages).map(|page| async move {
        let block =
            volume.read(page.start, (page.end - page.start).min(BLOCK_BYTES) as u32).await?;
        volume.write(page.start, &block).await.inspect(|()| bar.inc(1))
    });
    let allocated = writes.buffer_unordered(PAGES_AT_ONCE).try_collect::<()>().await;
    allocated
        .with_context(|| format!("cannot allocate the {} touched pages", layout.pages.len()))?;
    volume.flush().await.context("cannot flush the allocated pages")
}
