//! Volumes in memory that check what the server promises an export, and can be held up.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

use ballast_model::units::CHUNK_BYTES;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::buffer::Buffer;
use crate::{Denial, Export, ExportError, Exports, Extent, Principal};

pub const PAGE_BYTES: u64 = 1 << 20;
pub const SIZE_BYTES: u64 = 128 << 20;

/// The contents behind the names `a` and `b`, and the unlisted ones that begin with `volume-`.
pub struct Memory {
    pub size_bytes: AtomicU64,
    pages: Mutex<BTreeMap<u64, Vec<u8>>>,
    /// Calls wait while this is false.
    pub open: watch::Sender<bool>,
    /// A call at this offset or a later one never ends.
    pub hangs_from: AtomicU64,
    /// A call at this offset fails with this error.
    pub fault: Mutex<Option<(u64, ExportError)>>,
    /// Whether `a` allows clients with an identity. `b` never does.
    pub allows: watch::Sender<bool>,
    pub client_resends: AtomicBool,
    pub heard_failed_flushes: AtomicUsize,
    started: AtomicUsize,
    finished: Mutex<Vec<String>>,
}

impl Memory {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            size_bytes: SIZE_BYTES.into(),
            pages: Mutex::default(),
            open: watch::Sender::new(true),
            hangs_from: u64::MAX.into(),
            fault: Mutex::default(),
            allows: watch::Sender::new(true),
            client_resends: false.into(),
            heard_failed_flushes: 0.into(),
            started: 0.into(),
            finished: Mutex::default(),
        })
    }

    pub fn started(&self) -> usize {
        self.started.load(SeqCst)
    }

    /// The calls that ran to their end.
    pub fn finished(&self) -> Vec<String> {
        self.finished.lock().clone()
    }

    async fn call(&self, name: &str, offset: u64, len: u32) -> Result<(), ExportError> {
        assert!(len > 0 || name == "flush");
        assert!(offset + u64::from(len) <= self.size_bytes.load(SeqCst));
        self.started.fetch_add(1, SeqCst);
        if offset >= self.hangs_from.load(SeqCst) {
            std::future::pending::<()>().await;
        }
        self.open.subscribe().wait_for(|open| *open).await.unwrap();
        self.finished.lock().push(format!("{name} {offset}+{len}"));
        match &*self.fault.lock() {
            Some((at, error)) if *at == offset => Err(error.clone()),
            _ => Ok(()),
        }
    }

    fn change(&self, page: u64, start: usize, bytes: &[u8]) {
        let mut pages = self.pages.lock();
        let page = pages.entry(page).or_insert_with(|| vec![0; PAGE_BYTES as usize]);
        page[start..start + bytes.len()].copy_from_slice(bytes);
    }
}

/// The page, the start within it and the length of each part of a range.
fn parts(offset: u64, len: u32) -> impl Iterator<Item = (u64, usize, usize)> {
    let end = offset + u64::from(len);
    (offset / PAGE_BYTES..end.div_ceil(PAGE_BYTES)).map(move |page| {
        let (from, to) = (offset.max(page * PAGE_BYTES), end.min((page + 1) * PAGE_BYTES));
        (page, (from % PAGE_BYTES) as usize, (to - from) as usize)
    })
}

fn assert_within_a_chunk(offset: u64, len: u32) {
    assert!(offset % u64::from(CHUNK_BYTES) + u64::from(len) <= u64::from(CHUNK_BYTES));
}

impl Exports for Arc<Memory> {
    type Export = Self;

    fn names(&self, client: &Principal) -> Vec<String> {
        let allowed =
            |name: &&str| client.identity().is_none() || *name == "a" && *self.allows.borrow();
        ["a", "b"].into_iter().filter(allowed).map(String::from).collect()
    }

    fn open(&self, name: &str, client: &Principal) -> Result<Self, Denial> {
        let listed = self.names(client).iter().any(|listed| listed == name);
        (listed || name.starts_with("volume-")).then(|| self.clone()).ok_or(Denial::Unknown)
    }

    fn until_revoked(&self, _: &Self, client: &Principal) -> BoxFuture<'static, String> {
        let (mut allows, client) = (self.allows.subscribe(), client.identity().cloned());
        let revoked =
            async move { drop(allows.wait_for(|allows| !allows && client.is_some()).await) };
        revoked.map(|()| "it is not allowed".to_owned()).boxed()
    }
}

impl Export for Arc<Memory> {
    fn client_resends(&self) -> bool {
        self.client_resends.load(SeqCst)
    }

    fn failed_flush_delivered(&self) {
        self.heard_failed_flushes.fetch_add(1, SeqCst);
    }

    fn size_bytes(&self) -> u64 {
        self.size_bytes.load(SeqCst)
    }

    async fn read(&self, offset: u64, len: u32) -> Result<Buffer, ExportError> {
        assert_within_a_chunk(offset, len);
        self.call("read", offset, len).await?;
        let start = (offset % PAGE_BYTES) as usize;
        Ok(match self.pages.lock().get(&(offset / PAGE_BYTES)) {
            Some(page) => Buffer::copy_of(offset, &page[start..start + len as usize]),
            None => Buffer::copy_of(offset, &vec![0; len as usize]),
        })
    }

    async fn write(&self, offset: u64, data: Buffer, fua: bool) -> Result<(), ExportError> {
        assert_within_a_chunk(offset, data.len() as u32);
        assert_eq!(data.as_ptr().addr() % 4096, offset as usize % 4096);
        self.call(if fua { "write-fua" } else { "write" }, offset, data.len() as u32).await?;
        self.change(offset / PAGE_BYTES, (offset % PAGE_BYTES) as usize, &data);
        Ok(())
    }

    async fn flush(&self) -> Result<(), ExportError> {
        self.call("flush", 0, 0).await
    }

    async fn trim(&self, offset: u64, len: u32) -> Result<(), ExportError> {
        self.call("trim", offset, len).await?;
        for (page, ..) in parts(offset, len).filter(|part| part.2 == PAGE_BYTES as usize) {
            self.pages.lock().remove(&page);
        }
        Ok(())
    }

    async fn write_zeroes(&self, offset: u64, len: u32, allocate: bool) -> Result<(), ExportError> {
        self.call(if allocate { "zero-allocate" } else { "zero" }, offset, len).await?;
        for (page, start, len) in parts(offset, len) {
            if allocate || self.pages.lock().contains_key(&page) {
                self.change(page, start, &vec![0; len]);
            }
        }
        Ok(())
    }

    async fn extents(&self, offset: u64, len: u32) -> Result<Vec<Extent>, ExportError> {
        self.call("extents", offset, len).await?;
        let pages = self.pages.lock();
        let extent =
            |(page, _, len)| Extent { bytes: len as u32, allocated: pages.contains_key(&page) };
        Ok(parts(offset, len).map(extent).collect())
    }
}
