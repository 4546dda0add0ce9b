//! A host that uses one volume through any agent, and tells the oracle all that it does.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ballast_model::ids::VolumeId;
use ballast_model::units::CHUNK_BYTES;
use ballast_nbd::buffer::Buffer;
use ballast_nbd::{Export, ExportError, Exports, Principal, SocketState};
use rand::Rng;
use tokio::time::{Instant, sleep, timeout};

use super::machine::Running;
use super::world::{PAGE, World};
use crate::drive::RANGES_PER_SLOT;
use crate::frontend::Handle;
use crate::types::{Revision, Via};

/// Offsets in a page, and lengths. Two share a sector, and each chunk has some.
pub const CELLS: [(u64, u32); 3] = [(3700, 600), (4300, 300), (PAGE - 700, 700)];

pub struct Client {
    world: Arc<World>,
    pub volume: usize,
    /// The one node through which it connects, if there is one.
    gateway: Option<usize>,
    connection: Option<(Arc<Running>, Handle)>,
    /// The revision that the connection was opened for.
    pinned: Option<Revision>,
    /// What the gateway sees of the connection's socket.
    hung_up: Arc<AtomicBool>,
    /// Requests that failed.
    pub errors: u64,
}

impl Client {
    pub fn new(world: Arc<World>, volume: usize) -> Self {
        let (gateway, connection, pinned, hung_up, errors) = Default::default();
        Self { world, volume, gateway, connection, pinned, hung_up, errors }
    }

    pub fn through(world: &Arc<World>, volume: usize, gateway: usize) -> Self {
        Self { gateway: Some(gateway), ..Self::new(Arc::clone(world), volume) }
    }

    pub fn disconnect(&mut self) {
        self.hung_up.store(true, Ordering::Relaxed);
        self.connection = None;
    }

    pub async fn connect(&mut self) {
        loop {
            if let Some((agent, _)) = &self.connection
                && agent.process.is_alive()
            {
                return;
            }
            let node = self.gateway.unwrap_or_else(|| self.world.below(self.world.nodes()));
            let agent = self.world.running(node);
            self.connection = match agent {
                Some(agent) => self.open(&agent).await.map(|export| (agent, export)),
                None => None,
            };
            if self.connection.is_none() {
                sleep(Duration::from_millis(50)).await;
            }
        }
    }

    async fn open(&mut self, agent: &Running) -> Option<Handle> {
        let id = self.world.volume_id(self.volume);
        let pins = self.world.attachments[self.volume].lock().changing && self.world.chance(0.5);
        let attachment = || agent.parts.volumes.attachment_of_volume(VolumeId::created_with(id));
        self.pinned = pins.then(|| attachment().revision);
        let pin = self.pinned.map(|revision| format!("@{id}@{}", revision.0)).unwrap_or_default();
        let name = format!("v{}{pin}", self.volume);
        let export = agent.parts.gateway.open(&name, &Principal::Local).ok()?;
        self.hung_up = Arc::default();
        let hung_up = Arc::clone(&self.hung_up);
        let probe = move || match hung_up.load(Ordering::Relaxed) {
            true => SocketState::HungUp,
            false => SocketState::Open,
        };
        agent
            .process
            .dead
            .run_until_cancelled(
                agent.parts.tasks.freezer.hold(export.begin(Box::new(probe), Default::default())),
            )
            .await?;
        Some(export)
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
        let request = async {
            let _under_way = agent.requests.read().await;
            request(export).await
        };
        let (began, request) = (Instant::now(), agent.parts.tasks.freezer.hold(request));
        let result = match agent.process.dead.run_until_cancelled(request).await {
            Some(result) if agent.process.is_alive() => result.map_err(|error| error.to_string()),
            _ => Err("the agent died".into()),
        };
        let via = Via { pinned: self.pinned, ..Via::of(&agent.parts.cluster.node) };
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
        self.world.judge_answer(volume, node, began, result.as_ref().err());
        result
    }

    pub fn cells(&self) -> Vec<(u64, u32)> {
        let in_page = |page| CELLS.map(|(offset, len)| (page * PAGE + offset, len));
        (0..self.world.pages).flat_map(in_page).collect()
    }

    pub async fn work(&mut self, requests: usize) {
        for _ in 0..requests {
            sleep(self.world.millis_below(8)).await;
            let cells = self.cells();
            let (offset, len) = cells[self.world.below(cells.len())];
            match self.world.below(44) {
                0..2 => self.give_up_a_change(offset, len).await,
                2..14 => _ = self.write(offset, len, false).await,
                14..22 => _ = self.write(offset, len, true).await,
                22..31 => _ = self.read(offset, len).await,
                31..36 => _ = self.flush().await,
                36 => self.zero(offset, len).await,
                37 | 38 => self.disconnect(),
                39 => _ = self.trim(offset / PAGE * PAGE).await,
                _ => self.zero_around(offset).await,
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

    pub async fn read(&mut self, offset: u64, len: u32) -> Option<Vec<u8>> {
        self.connect().await;
        let began = self.world.oracle.lock().tick();
        let read = move |export: Handle| async move { export.read(offset, len).await };
        let found = self.ask(format!("read {offset}"), read).await.ok()?;
        let verdict = self.world.oracle.lock().check_read((self.volume, offset), began, &found);
        verdict.unwrap_or_else(|violation| self.world.violated(violation));
        Some(found.to_vec())
    }

    /// Returns whether the write was acknowledged.
    pub async fn write(&mut self, offset: u64, len: u32, fua: bool) -> bool {
        self.connect().await;
        let cell = (self.volume, offset);
        let mut data = Buffer::for_range(offset, len);
        self.world.random.lock().fill_bytes(&mut data);
        let number = self.world.oracle.lock().begin_write(cell, data.to_vec());
        let write = move |export: Handle| async move { export.write(offset, data, fua).await };
        let result = self.ask(format!("write {number} to {offset}, fua {fua}"), write).await;
        self.world.oracle.lock().end_write(cell, number, result.is_ok(), fua);
        result.is_ok()
    }

    /// Hangs up on a write or a zeroing that is slow, and writes other bytes through any agent.
    async fn give_up_a_change(&mut self, offset: u64, len: u32) {
        self.connect().await;
        let ((agent, export), cell) = (self.connection.clone().unwrap(), (self.volume, offset));
        let (mut data, zeroes) = (Buffer::zeroed(offset, len), self.world.chance(0.2));
        if !zeroes {
            self.world.random.lock().fill_bytes(&mut data);
        }
        let number = self.world.oracle.lock().begin_write(cell, data.to_vec());
        let what = format!("v{} by n{}: write {number} to {offset}", cell.0, agent.process.node);
        self.world.log(format_args!("{what}, and does not wait long"));
        // The agent runs it to its end, whatever becomes of the client.
        let change = agent.parts.tasks.freezer.hold(async move {
            match zeroes {
                true => export.write_zeroes(offset, len, false).await,
                false => export.write(offset, data, false).await,
            }
        });
        let mut change = Box::pin(agent.process.dead.clone().run_until_cancelled_owned(change));
        if timeout(self.world.millis_below(6), &mut change).await.is_err() {
            tokio::spawn(change);
        }
        self.disconnect();
        self.world.log(format_args!("{what}: hangs up"));
        self.world.oracle.lock().end_write(cell, number, false, false);
        self.write(offset, len, true).await;
    }

    async fn zero(&mut self, offset: u64, len: u32) {
        self.connect().await;
        let cell = (self.volume, offset);
        let number = self.world.oracle.lock().begin_write(cell, Vec::new());
        let zero =
            move |export: Handle| async move { export.write_zeroes(offset, len, false).await };
        let result = self.ask(format!("write {number} to {offset}, zeros"), zero).await;
        self.world.oracle.lock().end_write(cell, number, result.is_ok(), false);
    }

    /// Trims or zeroes the range, the chunk or the page around a cell. The next write there is a
    /// first write.
    async fn zero_around(&mut self, offset: u64) {
        self.connect().await;
        let len = [PAGE / RANGES_PER_SLOT, CHUNK_BYTES.into(), PAGE][self.world.below(3)];
        let (start, kind) = (offset / len * len, self.world.below(3));
        let cells = self.cells().into_iter().filter(|(at, _)| (start..start + len).contains(at));
        let begin = |(offset, _)| {
            let cell = (self.volume, offset);
            (cell, self.world.oracle.lock().begin_write(cell, Vec::new()))
        };
        let writes: Vec<_> = cells.map(begin).collect();
        let zero = move |export: Handle| async move {
            match kind {
                0 => export.trim(start, len as u32).await,
                _ => export.write_zeroes(start, len as u32, kind == 1).await,
            }
        };
        let what = ["trim", "zero and allocate", "zero"][kind];
        let result = self.ask(format!("{what} {len} bytes at {start}"), zero).await;
        for (cell, number) in writes {
            self.world.oracle.lock().end_write(cell, number, result.is_ok(), false);
        }
    }

    /// Returns whether the trim was acknowledged.
    pub async fn trim(&mut self, start: u64) -> bool {
        self.connect().await;
        let writes = CELLS.map(|(offset, _)| {
            let cell = (self.volume, start + offset);
            (cell, self.world.oracle.lock().begin_write(cell, Vec::new()))
        });
        let trim = move |export: Handle| async move { export.trim(start, PAGE as u32).await };
        let result = self.ask(format!("trim the page at {start}"), trim).await;
        for (cell, number) in writes {
            self.world.oracle.lock().end_write(cell, number, result.is_ok(), true);
        }
        result.is_ok()
    }

    /// Returns whether the flush has succeeded.
    pub async fn flush(&mut self) -> bool {
        self.connect().await;
        let began = self.world.oracle.lock().tick();
        let flush = |export: Handle| async move {
            export.flush().await.inspect_err(|_| export.failed_flush_delivered())
        };
        let outcome = self.ask("flush".into(), flush).await;
        match &outcome {
            Ok(()) => self.world.oracle.lock().flushed(self.volume, began),
            Err(error) if error.contains("may be lost") => {
                self.world.oracle.lock().loss_reported(self.volume)
            }
            Err(_) => {}
        }
        outcome.is_ok()
    }
}
