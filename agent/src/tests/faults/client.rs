//! A host that uses one volume through any agent, and tells the oracle all that it does.

use std::sync::Arc;
use std::time::Duration;

use ballast_model::units::CHUNK_BYTES;
use rand::Rng;
use tokio::time::sleep;

use super::machine::Running;
use super::world::{NODES, PAGE, World, volume_id};
use crate::buffer::Buffer;
use crate::exclusion::{Revision, Via};
use crate::gateway::Handle;
use crate::nbd::{Export, ExportError, Exports};

/// Offsets in a page, and lengths. Two share a sector, and each chunk has some.
const CELLS: [(u64, u32); 3] = [(3700, 600), (4300, 300), (PAGE - 700, 700)];

pub struct Client {
    world: Arc<World>,
    pub volume: usize,
    connection: Option<(Arc<Running>, Handle)>,
    /// The revision that the connection was opened for.
    pinned: Option<Revision>,
    /// Requests that failed.
    pub errors: u64,
}

impl Client {
    pub fn new(world: Arc<World>, volume: usize) -> Self {
        Self { world, volume, connection: None, pinned: None, errors: 0 }
    }

    pub fn disconnect(&mut self) {
        self.connection = None;
    }

    /// Returns the gateway's node.
    async fn connect(&mut self) -> usize {
        loop {
            if let Some((agent, _)) = &self.connection
                && agent.process.is_alive()
            {
                return agent.process.node;
            }
            let agent = self.world.running(self.world.below(NODES));
            self.connection =
                agent.and_then(|agent| Some((Arc::clone(&agent), self.open(&agent)?)));
            if self.connection.is_none() {
                sleep(Duration::from_millis(50)).await;
            }
        }
    }

    fn open(&mut self, agent: &Running) -> Option<Handle> {
        let id = volume_id(self.volume);
        let pins = self.world.attachments[self.volume].lock().changing && self.world.chance(0.5);
        self.pinned = pins.then(|| agent.parts.volumes.exclusion_of(id).revision);
        let pin = self.pinned.map(|revision| format!("@{id}@{}", revision.0)).unwrap_or_default();
        agent.parts.gateway.open(&format!("v{}{pin}", self.volume), None).ok()
    }

    async fn ask<T, F: Future<Output = Result<T, ExportError>>>(
        &mut self,
        what: String,
        request: impl FnOnce(Handle) -> F,
    ) -> Result<T, String> {
        let (agent, export) = self.connection.clone().unwrap();
        let (volume, node) = (self.volume, agent.process.node);
        self.world.log(format_args!("v{volume} by n{node}: {what}"));
        let confirmed = self.world.attachments[volume].lock().confirmed;
        let result = match agent.process.dead.run_until_cancelled(request(export)).await {
            Some(result) if agent.process.is_alive() => result.map_err(|error| error.to_string()),
            _ => Err("the agent died".into()),
        };
        let via = Via { gateway: &agent.parts.volumes.node().name, pinned: self.pinned };
        match &result {
            Ok(_) if !self.world.attachments[volume].lock().allow(confirmed, via) => {
                self.world.violated(format!("v{volume} served n{node}, which was excluded"));
            }
            Err(error) if error.contains("(revision ") => self.disconnect(),
            _ => {}
        }
        self.errors += u64::from(result.is_err());
        let outcome = result.as_ref().err().map_or("done", String::as_str);
        self.world.log(format_args!("v{volume} by n{node}: {what}: {outcome}"));
        result
    }

    fn cells(&self) -> Vec<(u64, u32)> {
        let in_page = |page| CELLS.map(|(offset, len)| (page * PAGE + offset, len));
        (0..self.world.pages).flat_map(in_page).collect()
    }

    pub async fn work(&mut self, requests: usize) {
        for _ in 0..requests {
            sleep(self.world.millis_below(8)).await;
            let cells = self.cells();
            let (offset, len) = cells[self.world.below(cells.len())];
            match self.world.below(40) {
                0..14 => self.write(offset, len, false).await,
                14..22 => self.write(offset, len, true).await,
                22..31 => _ = self.read(offset, len).await,
                31..36 => self.flush().await,
                36 => self.zero(offset, len).await,
                37 | 38 => self.disconnect(),
                _ => self.trim(offset / PAGE * PAGE).await,
            }
        }
    }

    pub async fn fill(&mut self) {
        self.write_cells().await;
        self.flush().await;
    }

    pub async fn write_cells(&mut self) {
        for (offset, len) in self.cells() {
            self.write(offset, len, false).await;
        }
    }

    pub async fn read_cells(&mut self) -> Vec<Option<Vec<u8>>> {
        let mut found = Vec::new();
        for (offset, len) in self.cells() {
            found.push(self.read(offset, len).await);
        }
        found
    }

    /// Checks the cells, and that all else is zero.
    pub async fn read_everything(&mut self) {
        self.read_cells().await;
        let zeros = vec![0; CHUNK_BYTES as usize];
        for start in (0..self.world.pages * PAGE).step_by(zeros.len()) {
            let read = move |export: Handle| async move { export.read(start, CHUNK_BYTES).await };
            let Ok(mut chunk) = self.ask(format!("read the chunk at {start}"), read).await else {
                continue;
            };
            for (offset, len) in self.cells() {
                if (start..start + zeros.len() as u64).contains(&offset) {
                    chunk[(offset - start) as usize..][..len as usize].fill(0);
                }
            }
            if *chunk != *zeros {
                let volume = self.volume;
                self.world.violated(format!(
                    "a read of v{volume} near {start} returns bytes never written"
                ));
            }
        }
    }

    async fn read(&mut self, offset: u64, len: u32) -> Option<Vec<u8>> {
        self.connect().await;
        let began = self.world.oracle.lock().tick();
        let read = move |export: Handle| async move { export.read(offset, len).await };
        let found = self.ask(format!("read {offset}"), read).await.ok()?;
        let verdict = self.world.oracle.lock().check_read((self.volume, offset), began, &found);
        verdict.unwrap_or_else(|violation| self.world.violated(violation));
        Some(found.to_vec())
    }

    async fn write(&mut self, offset: u64, len: u32, fua: bool) {
        let (gateway, cell) = (self.connect().await, (self.volume, offset));
        let mut data = Buffer::for_range(offset, len);
        self.world.random.lock().fill_bytes(&mut data);
        let number = self.world.oracle.lock().begin_write(cell, data.to_vec(), gateway);
        let write = move |export: Handle| async move { export.write(offset, data, fua).await };
        let result = self.ask(format!("write {number} to {offset}, fua {fua}"), write).await;
        self.world.oracle.lock().end_write(cell, number, result.is_ok(), fua);
    }

    async fn zero(&mut self, offset: u64, len: u32) {
        let (gateway, cell) = (self.connect().await, (self.volume, offset));
        let number = self.world.oracle.lock().begin_write(cell, Vec::new(), gateway);
        let zero =
            move |export: Handle| async move { export.write_zeroes(offset, len, false).await };
        let result = self.ask(format!("write {number} to {offset}, zeros"), zero).await;
        self.world.oracle.lock().end_write(cell, number, result.is_ok(), false);
    }

    async fn trim(&mut self, start: u64) {
        let gateway = self.connect().await;
        let writes = CELLS.map(|(offset, _)| {
            let cell = (self.volume, start + offset);
            (cell, self.world.oracle.lock().begin_write(cell, Vec::new(), gateway))
        });
        let trim = move |export: Handle| async move { export.trim(start, PAGE as u32).await };
        let result = self.ask(format!("trim the page at {start}"), trim).await;
        for (cell, number) in writes {
            self.world.oracle.lock().end_write(cell, number, result.is_ok(), true);
        }
    }

    pub async fn flush(&mut self) {
        self.connect().await;
        let began = self.world.oracle.lock().tick();
        let flush = |export: Handle| async move {
            export.flush().await.inspect_err(|_| export.client_hears_of_failed_flush())
        };
        match self.ask("flush".into(), flush).await {
            Ok(()) => self.world.oracle.lock().flushed(self.volume, began),
            Err(error) if error.contains("may be lost") => {
                self.world.oracle.lock().loss_reported(self.volume)
            }
            Err(_) => {}
        }
    }
}
