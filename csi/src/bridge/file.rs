//! A FUSE file system of one file, which is a volume.
//!
//! Nothing is cached here or in the kernel. Requests overlap, and each is answered when the agent
//! has answered it.

use std::ffi::OsStr;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use ballast_nbd::client::{Client, ClientError};
use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen,
    ReplyWrite, ReplyXattr, Request, WriteFlags,
};

use super::link::Link;

pub const FILE: INodeNo = INodeNo(2);

/// As many requests as a loop device queues, each of at most this size.
const MAX_REQUESTS: u16 = 128;
const MAX_WRITE_BYTES: u32 = 1 << 20;

/// The longest range that one request zeroes.
const MAX_ZEROING_BYTES: u64 = 1 << 30;

/// A volume that the bridge serves.
pub struct Volume {
    pub file_name: String,
    pub link: Link,
    pub size_bytes: AtomicU64,
    /// The last request failed. Only the first of a run of failures is logged.
    pub failing: AtomicBool,
}

impl Volume {
    async fn call<T, F>(&self, request: impl Fn(Client) -> F) -> Result<T, Errno>
    where
        F: Future<Output = Result<T, ClientError>>,
    {
        let outcome = self.link.call(request).await;
        let was_failing = self.failing.swap(outcome.is_err(), Ordering::Relaxed);
        outcome.map_err(|error| {
            if !was_failing {
                tracing::error!(file = self.file_name, %error, "a request failed");
            }
            match error {
                ClientError::Request { errno, .. } if errno == libc::ENOSPC as u32 => Errno::ENOSPC,
                _ => Errno::EIO,
            }
        })
    }

    async fn zero(&self, offset: u64, len: u64) -> Result<(), Errno> {
        for done in (0..len).step_by(MAX_ZEROING_BYTES as usize) {
            let part = (len - done).min(MAX_ZEROING_BYTES) as u32;
            self.call(|client| async move { client.write_zeroes(offset + done, part).await })
                .await?;
        }
        Ok(())
    }
}

pub struct VolumeFile {
    pub volume: Arc<Volume>,
    pub runtime: tokio::runtime::Handle,
}

impl VolumeFile {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let (kind, perm, size) = match ino {
            FILE => (FileType::RegularFile, 0o600, self.volume.size_bytes.load(Ordering::Relaxed)),
            _ => (FileType::Directory, 0o700, 0),
        };
        FileAttr {
            ino,
            size,
            blocks: size / 512,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind,
            perm,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

fn answer(reply: ReplyEmpty, outcome: Result<(), Errno>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

impl Filesystem for VolumeFile {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // These only affect speed, so whatever the kernel grants will do.
        let _ = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO);
        let _ = config.set_max_background(MAX_REQUESTS);
        let _ = config.set_max_write(MAX_WRITE_BYTES);
        Ok(())
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == self.volume.file_name.as_str() {
            reply.entry(&Duration::ZERO, &self.attributes(FILE), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::ZERO, &self.attributes(ino));
    }

    /// The kernel asks before a write, until it hears this.
    fn getxattr(&self, _: &Request, _: INodeNo, _: &OsStr, _: u32, reply: ReplyXattr) {
        reply.error(Errno::ENOSYS);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    /// This is `close`, which promises nothing.
    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let volume = Arc::clone(&self.volume);
        self.runtime.spawn(async move {
            match volume.call(|client| async move { client.read(offset, len).await }).await {
                Ok(data) => reply.data(&data),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let (volume, data) = (Arc::clone(&self.volume), data.to_vec());
        self.runtime.spawn(async move {
            let data = &data;
            match volume.call(|client| async move { client.write(offset, data).await }).await {
                Ok(()) => reply.written(data.len() as u32),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let volume = Arc::clone(&self.volume);
        self.runtime.spawn(async move {
            answer(reply, volume.call(|client| async move { client.flush().await }).await);
        });
    }

    /// A loop device punches a hole both to discard and to zero, so a trim, which may leave parts of
    /// pages as they are, would not do. Zeroing frees whole pages too.
    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        if mode & libc::FALLOC_FL_PUNCH_HOLE == 0 {
            // The kernel then writes the zeros, which reserves their space as was asked.
            return reply.error(Errno::EOPNOTSUPP);
        }
        let volume = Arc::clone(&self.volume);
        self.runtime.spawn(async move { answer(reply, volume.zero(offset, len).await) });
    }
}
