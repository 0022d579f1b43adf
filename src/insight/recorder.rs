//! Writes the requests for a sample of the keys as a trace, with no key or word of a key in it.

use std::fs::File;
use std::hash::BuildHasher;
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::Context;
use foldhash::HashMap;
use prometheus::IntCounter;

use crate::sketch::KeySample;
use crate::store::Seconds;
use crate::store::tap::{Action, Request};

/// With a column for the key's size, a read of size 0 means a miss that was never filled.
const HEADER: &str = "time,key,key_size,size,op,ttl\n";
/// The most misses held back to be matched with their fills.
const MAX_WAITING: usize = 4096;

#[derive(Clone)]
pub struct Recording {
    pub path: PathBuf,
    pub share: f64,
    pub max_bytes: u64,
}

pub struct Recorder {
    file: BufWriter<File>,
    recording: Recording,
    /// A miss and the write that fills it become one read, which any size of cache can replay.
    missed: HashMap<u64, Request>,
    /// A keyed SipHash, whose key is forgotten with the recording.
    anonymizer: std::hash::RandomState,
    now: Seconds,
    bytes: u64,
    requests: u64,
    outcome: io::Result<()>,
    /// The insight's count of dropped samples, and its value at the start.
    dropped: (IntCounter, u64),
}

impl Recorder {
    pub fn start(recording: &Recording, dropped: IntCounter) -> anyhow::Result<Self> {
        let file = File::options().write(true).create_new(true).mode(0o600).open(&recording.path);
        let mut file =
            BufWriter::new(file.with_context(|| format!("cannot create {}", recording.path.display()))?);
        tracing::info!("recording {} of the keys to {}", recording.share, recording.path.display());
        Ok(Self {
            outcome: file.write_all(HEADER.as_bytes()),
            file,
            recording: recording.clone(),
            missed: HashMap::default(),
            anonymizer: Default::default(),
            now: 0,
            bytes: HEADER.len() as u64,
            requests: 0,
            dropped: (dropped.clone(), dropped.get()),
        })
    }

    pub fn sample(&self) -> KeySample {
        KeySample::with_rate(self.recording.share)
    }

    /// Returns whether there is room for more.
    pub fn record(&mut self, request: &Request) -> bool {
        if !self.sample().contains_remixed(request.hash) {
            return true;
        }
        self.now = self.now.max(request.now);
        let missed = self.missed.remove(&request.hash);
        let is_write = matches!(request.action, Action::Fill(_) | Action::Write);
        if let Some(unfilled) = missed.filter(|_| !is_write) {
            self.write(&unfilled, "get");
        }
        match request.action {
            Action::Miss if self.missed.len() == MAX_WAITING => {
                self.flush_unfilled();
                self.missed.insert(request.hash, *request);
            }
            Action::Miss => _ = self.missed.insert(request.hash, *request),
            Action::Delete => self.write(request, "delete"),
            Action::Conflict => {}
            _ => self.write(request, if is_write && missed.is_none() { "set" } else { "get" }),
        }
        self.outcome.is_ok() && self.bytes < self.recording.max_bytes
    }

    fn flush_unfilled(&mut self) {
        std::mem::take(&mut self.missed).values().for_each(|unfilled| self.write(unfilled, "get"));
    }

    fn write(&mut self, request: &Request, operation: &str) {
        // Each word becomes a pseudonym, so that a reader of the trace learns the same families.
        let pseudonym = |part: u16| {
            let letters =
                self.anonymizer.hash_one(part).to_le_bytes().map(|byte| char::from(b'g' + byte % 20));
            String::from_iter(&letters[..5]) + ":"
        };
        let (family, key): (String, _) =
            (request.outline.parts().map(pseudonym).collect(), self.anonymizer.hash_one(request.hash));
        let line = format!(
            "{},{family}{key:020},0,{},{operation},{}\n",
            self.now,
            request.size,
            request.ttl.map_or(0, |ttl| ttl.max(1))
        );
        self.bytes += line.len() as u64;
        if self.bytes <= self.recording.max_bytes && self.outcome.is_ok() {
            self.outcome = self.file.write_all(line.as_bytes());
            self.requests += 1;
        }
    }

    pub fn finish(mut self) {
        self.flush_unfilled();
        let (path, dropped) = (self.recording.path.display(), self.dropped.0.get() - self.dropped.1);
        match self.outcome.and_then(|()| self.file.flush()) {
            Err(error) => tracing::error!("the recording to {path} is cut off: {error}"),
            Ok(()) if dropped > 0 => tracing::warn!(
                "recorded {} requests to {path}, but up to {dropped} were dropped: lower trace-share",
                self.requests
            ),
            Ok(()) => tracing::info!("recorded {} requests to {path}", self.requests),
        }
    }
}
