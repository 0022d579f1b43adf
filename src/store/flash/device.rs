//! One flash file. Its first page is a header, and all reads and writes are of whole pages.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use super::storage::Storage;
use crate::memory::{Blob, PAGE_SIZE};
use crate::time;

const SIGNATURE: &[u8; 16] = b"forecached flash";
const VERSION: u64 = 1;

/// The most buffers in one system call.
pub const MAX_IO_SLICES: usize = 1024;

const MIN_LOG_INTERVAL: Duration = Duration::from_secs(10);

/// What the file said of itself when it was opened.
#[derive(Clone, Copy, PartialEq)]
pub enum Header {
    /// It is new, damaged, or another program's.
    Unknown,
    /// A server has used it since any snapshot was saved.
    InUse,
    /// It is as it was when the snapshot with this token was saved.
    Sealed { token: u64, segment_size: u64 },
}

pub struct Device {
    pub storage: Arc<dyn Storage>,
    path: PathBuf,
    pub is_direct: bool,
    pub header: Header,
    /// Of the file, in every process.
    pub id: u64,
    /// While there are any, no more reads are started.
    pub overdue_reads: AtomicUsize,
    last_logged: Mutex<Option<Instant>>,
}

impl Device {
    /// `path` names it in messages.
    pub fn new(storage: Arc<dyn Storage>, path: PathBuf) -> Result<Self> {
        let (overdue_reads, last_logged) = Default::default();
        let device = Self {
            storage,
            path,
            is_direct: false,
            header: Header::Unknown,
            id: 0,
            overdue_reads,
            last_logged,
        };
        Ok(Self { header: device.read_header()?, ..device })
    }

    /// The process that this one takes over from has used it, with this size of segments.
    pub fn inherit(&mut self, segment_size: u64) {
        self.header = Header::Sealed { token: self.id, segment_size };
    }

    /// Its header already says that it is in use.
    pub fn is_inherited(&self) -> bool {
        matches!(self.header, Header::Sealed { token, .. } if token == self.id)
    }

    fn read_header(&self) -> Result<Header> {
        let Ok(page) = self.read(0, PAGE_SIZE) else { return Ok(Header::Unknown) };
        let bytes = page.page_from(0);
        ensure!(
            !crate::store::snapshot::is_snapshot(bytes),
            "it holds a snapshot, which would be overwritten"
        );
        let Some(fields) = bytes.strip_prefix(SIGNATURE) else { return Ok(Header::Unknown) };
        let [version, segment_size, token] =
            std::array::from_fn(|index| u64::from_le_bytes(fields.as_chunks().0[index]));
        let is_sound =
            segment_size.is_multiple_of(PAGE_SIZE as u64) && (32 << 10..=1 << 32).contains(&segment_size);
        Ok(match token {
            _ if version != VERSION || !is_sound => Header::Unknown,
            0 => Header::InUse,
            token => Header::Sealed { token, segment_size },
        })
    }

    /// Makes all earlier writes durable, and then the header. A token of zero marks the file as in use.
    pub fn write_header(&self, segment_size: u64, token: u64) -> Result<()> {
        let mut page = Blob::default();
        page.extend(SIGNATURE);
        page.extend([VERSION, segment_size, token].map(u64::to_le_bytes).as_flattened());
        page.pad_to_page();
        let written =
            self.storage.sync().and_then(|()| self.write(0, &page)).and_then(|()| self.storage.sync());
        written.with_context(|| format!("cannot write to the flash file {}", self.path.display()))
    }

    pub fn saved_segment_size(&self) -> Option<u64> {
        if let Header::Sealed { segment_size, .. } = self.header { Some(segment_size) } else { None }
    }

    pub fn write(&self, offset: u64, pages: &Blob) -> io::Result<()> {
        transfer(pages.len(), |done| {
            let slices: Vec<_> = pages.runs_from(done).take(MAX_IO_SLICES).map(IoSlice::new).collect();
            self.storage.write_at(&slices, offset + done as u64)
        })
    }

    pub fn read(&self, offset: u64, len: usize) -> io::Result<Blob> {
        let mut pages = Blob::default();
        pages.resize(len);
        self.read_into(offset, &mut pages).map(|()| pages)
    }

    pub fn read_into(&self, offset: u64, pages: &mut Blob) -> io::Result<()> {
        transfer(pages.len(), |done| {
            let mut slices: Vec<_> =
                pages.pages_from_mut(done).take(MAX_IO_SLICES).map(IoSliceMut::new).collect();
            self.storage.read_at(&mut slices, offset + done as u64)
        })
    }

    pub fn has_overdue_reads(&self) -> bool {
        self.overdue_reads.load(Relaxed) > 0
    }

    /// A failing device must not flood the log.
    pub fn warn(&self, message: impl std::fmt::Display) {
        let mut last_logged = self.last_logged.lock();
        if last_logged.is_none_or(|logged| time::since(logged) >= MIN_LOG_INTERVAL) {
            *last_logged = Some(time::now());
            tracing::warn!("flash file {}: {message}", self.path.display());
        }
    }
}

/// Repeats `call`, which is told how many bytes are done, until `len` are.
fn transfer(len: usize, mut call: impl FnMut(usize) -> io::Result<usize>) -> io::Result<()> {
    let mut done = 0;
    while done < len {
        done += match call(done) {
            Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the file is cut off")),
            Err(error) if error.kind() == ErrorKind::Interrupted => 0,
            outcome => outcome?,
        };
    }
    Ok(())
}
