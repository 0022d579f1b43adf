//! Threads that make blocking reads. Each file has its own, so that one that hangs holds up no other.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, OnceLock};
use std::task::Waker;

use parking_lot::Mutex;

use super::Completion;
use crate::store::flash::{FlashOptions, LoadedValue, Read};

const DEFAULT_THREADS: usize = 8;

/// Where the threads leave one worker's values.
pub struct Mailbox {
    completions: Mutex<Vec<Completion>>,
    waker: Waker,
}

impl Mailbox {
    pub(super) fn new(waker: Waker) -> Arc<Self> {
        Arc::new(Self { completions: Mutex::default(), waker })
    }

    pub(super) fn take(&self) -> Vec<Completion> {
        std::mem::take(&mut self.completions.lock())
    }

    fn deliver(&self, completion: Completion) {
        let mut completions = self.completions.lock();
        completions.push(completion);
        let is_first = completions.len() == 1;
        drop(completions);
        if is_first {
            self.waker.wake_by_ref();
        }
    }
}

/// A read that never ended would make its whole file count as stalled.
fn run_or_miss(read: Read) -> Option<LoadedValue> {
    catch_unwind(AssertUnwindSafe(|| read.run())).unwrap_or_default()
}

type Job = (u64, Read, Arc<Mailbox>);

/// Its threads start at the first read, and end when it is dropped.
pub struct ThreadPool {
    threads: usize,
    jobs: OnceLock<Sender<Job>>,
}

impl ThreadPool {
    pub fn for_each_file(options: &FlashOptions) -> Arc<[Self]> {
        let threads = options.read_threads.unwrap_or(DEFAULT_THREADS);
        options.files.iter().map(|_| Self { threads, jobs: OnceLock::new() }).collect()
    }

    pub(super) fn start(&self, number: u64, read: Read, mailbox: Arc<Mailbox>) {
        if let Err(unsent) = self.jobs.get_or_init(|| self.spawn()).send((number, read, mailbox)) {
            let (_, read, mailbox) = unsent.0;
            mailbox.deliver((
                number,
                read.finish(Err(std::io::Error::other("no thread could be started for it"))),
            ));
        }
    }

    fn spawn(&self) -> Sender<Job> {
        let (sender, receiver) = channel::<Job>();
        let jobs = Arc::new(Mutex::new(receiver));
        for _ in 0..self.threads {
            let jobs = Arc::clone(&jobs);
            let next_job = move || jobs.lock().recv().ok();
            let run = || {
                std::iter::from_fn(next_job)
                    .for_each(|(number, read, mailbox)| mailbox.deliver((number, run_or_miss(read))))
            };
            if std::thread::Builder::new().name("flash-reader".into()).spawn(run).is_err() {
                break;
            }
        }
        sender
    }
}
