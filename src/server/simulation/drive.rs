//! A flash device that takes simulated time, and fails as it is told to.

use std::cell::RefCell;
use std::io::{self, IoSlice, IoSliceMut};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::store::flash::Read;
use crate::store::flash::reader::{Completion, IoEngine};
use crate::store::flash::storage::{MemoryStorage, Storage};
use crate::time::simulated;

/// Shares are the odds for each call.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Condition {
    #[default]
    Healthy,
    /// Each call transfers a part, or is interrupted.
    Short,
    /// Every write takes this long.
    Slow(Duration),
    /// The next write takes this long. Then it is healthy.
    SlowOnce(Duration),
    /// Every background read takes this long.
    SlowScans(Duration),
    /// Every call returns at this time.
    Hung(Duration),
    FailingReads(f64),
    FailingWrites(f64),
    /// Background reads fail, and no client's.
    FailingScans,
    /// Writes are lost and bits are flipped, with no error.
    Corrupting(f64),
    /// Every background call panics.
    Panicking,
    PanickingScans,
}

#[derive(Default)]
pub struct Drive {
    pub bytes: MemoryStorage,
    pub condition: Mutex<Condition>,
    pub writes_in_flight: AtomicUsize,
    pub most_writes_in_flight: AtomicUsize,
    pub scans_in_flight: AtomicUsize,
    pub written_bytes: AtomicUsize,
    /// A worker's read is ending. It has had its delay.
    is_completing: AtomicBool,
}

impl Drive {
    pub fn set(&self, condition: Condition) {
        *self.condition.lock() = condition;
    }

    fn latency(&self, is_write: bool, is_background: bool) -> Duration {
        let condition = *self.condition.lock();
        match condition {
            Condition::Slow(latency) if is_write => latency,
            Condition::SlowOnce(latency) if is_write => {
                self.set(Condition::Healthy);
                latency
            }
            Condition::SlowScans(latency) if is_background && !is_write => latency,
            Condition::Hung(until) if until > simulated::elapsed() => until - simulated::elapsed(),
            _ => Duration::from_micros(fastrand::u64(20..if is_write { 2000 } else { 400 })),
        }
    }

    /// Blocks, as background calls do. Returns the condition that the call meets.
    fn wait(&self, is_write: bool) -> io::Result<Condition> {
        let is_background = !self.is_completing.load(Relaxed);
        if is_background {
            let in_flight = if is_write { &self.writes_in_flight } else { &self.scans_in_flight };
            in_flight.fetch_add(1, Relaxed);
            self.most_writes_in_flight.fetch_max(self.writes_in_flight.load(Relaxed), Relaxed);
            simulated::sleep(self.latency(is_write, true));
            in_flight.fetch_sub(1, Relaxed);
        }
        let condition = *self.condition.lock();
        match condition {
            Condition::Short if fastrand::u8(..4) == 0 => return Err(io::ErrorKind::Interrupted.into()),
            Condition::FailingReads(share) if !is_write && fastrand::f64() < share => {}
            Condition::FailingWrites(share) if is_write && fastrand::f64() < share => {}
            Condition::FailingScans if is_background && !is_write => {}
            Condition::Panicking if is_background => panic_quietly(),
            Condition::PanickingScans if is_background && !is_write => panic_quietly(),
            _ => return Ok(condition),
        }
        Err(io::Error::other("a simulated fault"))
    }
}

fn panic_quietly() -> ! {
    std::panic::resume_unwind(Box::new("a driver's bug"))
}

impl Storage for Drive {
    fn read_at(&self, buffers: &mut [IoSliceMut], offset: u64) -> io::Result<usize> {
        let condition = self.wait(false)?;
        let count =
            if condition == Condition::Short { fastrand::usize(1..=buffers.len()) } else { buffers.len() };
        let len = self.bytes.read_at(&mut buffers[..count], offset)?;
        if matches!(condition, Condition::Corrupting(share) if fastrand::f64() < share) {
            let buffer = &mut *buffers[fastrand::usize(..count)];
            buffer[fastrand::usize(..buffer.len())] ^= 1 << fastrand::u8(..8);
        }
        Ok(len)
    }

    fn write_at(&self, buffers: &[IoSlice], offset: u64) -> io::Result<usize> {
        // Where the buffers divide depends on the addresses of their pages.
        let bytes = buffers.iter().map(|buffer| &**buffer).collect::<Vec<_>>().concat();
        let condition = self.wait(true)?;
        self.written_bytes.fetch_add(bytes.len(), Relaxed);
        match condition {
            Condition::Short => {
                self.bytes.write_at(&[IoSlice::new(&bytes[..fastrand::usize(1..=bytes.len())])], offset)
            }
            Condition::Corrupting(share) if fastrand::f64() < share => Ok(bytes.len()),
            _ => self.bytes.write_at(buffers, offset),
        }
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

/// One worker's reads, each with the time at which it ends. They end in any order.
#[derive(Clone)]
pub struct Reads {
    drives: Rc<[Arc<Drive>]>,
    in_flight: Rc<RefCell<Vec<(Duration, u64, Read)>>>,
    progress: Rc<std::cell::Cell<u64>>,
}

impl Reads {
    pub fn new(drives: Rc<[Arc<Drive>]>, progress: Rc<std::cell::Cell<u64>>) -> Self {
        Self { drives, in_flight: Rc::default(), progress }
    }

    pub fn next_end(&self) -> Duration {
        self.in_flight.borrow().iter().map(|&(end, ..)| end).min().unwrap_or(Duration::MAX)
    }
}

impl IoEngine for Reads {
    fn start(&mut self, number: u64, read: Read) {
        let end = simulated::elapsed() + self.drives[read.file()].latency(false, false);
        self.in_flight.borrow_mut().push((end, number, read));
    }

    fn poll(&mut self) -> Vec<Completion> {
        let mut in_flight = self.in_flight.borrow_mut();
        let ended = in_flight.extract_if(.., |&mut (end, ..)| end <= simulated::elapsed());
        self.drives.iter().for_each(|drive| drive.is_completing.store(true, Relaxed));
        let completions: Vec<_> = ended.map(|(_, number, read)| (number, read.run())).collect();
        self.drives.iter().for_each(|drive| drive.is_completing.store(false, Relaxed));
        self.progress.update(|progress| progress + completions.len() as u64);
        completions
    }
}
