//! A folder's test cases, and other implementations' results on them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

#[derive(Clone, Deserialize)]
pub struct Peer {
    trace: String,
    size: u64,
    pub policy: String,
    pub miss_ratio: f64,
    pub byte_miss_ratio: f64,
}

impl Peer {
    /// A run with no miss, or with no hit, did not work.
    pub fn is_faulty(&self) -> bool {
        self.miss_ratio <= 0.0 || self.miss_ratio >= 1.0
    }
}

/// A trace at one size.
pub struct Case {
    pub size: u64,
    /// Excludes offline bounds such as Belady's.
    pub peers: Vec<Peer>,
}

impl Case {
    pub fn best_peer(&self) -> Result<&Peer> {
        let sound = self.peers.iter().filter(|peer| !peer.is_faulty());
        sound.min_by(|one, other| one.miss_ratio.total_cmp(&other.miss_ratio)).context("a case has no peer")
    }

    pub fn peer(&self, policy: &str) -> Result<&Peer> {
        let found = self.peers.iter().find(|peer| peer.policy == policy);
        found.with_context(|| format!("peers.csv has no row of {policy} at size {}", self.size))
    }
}

pub struct Trace {
    /// The file's name, without extensions.
    pub name: String,
    pub path: PathBuf,
    pub is_sized: bool,
    pub cases: Vec<Case>,
}

impl Trace {
    pub fn sizes(&self) -> impl Iterator<Item = u64> {
        self.cases.iter().map(|case| case.size)
    }
}

/// The traces that the folder's peers.csv names, the unsized first.
pub fn read(folder: &Path) -> Result<Vec<Trace>> {
    let path = folder.join("peers.csv");
    let rows = csv::Reader::from_path(&path).and_then(|mut reader| reader.deserialize().collect());
    let mut peers: Vec<Peer> = rows.with_context(|| format!("cannot read {}", path.display()))?;
    peers.retain(|peer| !peer.policy.starts_with("belady"));
    ensure!(!peers.is_empty(), "{} names no peer", path.display());
    peers.sort_by_key(|peer| (peer.trace.clone(), peer.size));

    let case = |peers: &[Peer]| Case { size: peers[0].size, peers: peers.to_vec() };
    let trace = |peers: &[Peer]| Trace {
        name: peers[0].trace.chars().take_while(|&letter| letter != '.').collect(),
        path: folder.join(&peers[0].trace),
        is_sized: peers.iter().any(|peer| peer.miss_ratio != peer.byte_miss_ratio),
        cases: peers.chunk_by(|one, next| one.size == next.size).map(case).collect(),
    };
    let mut traces: Vec<_> = peers.chunk_by(|one, next| one.trace == next.trace).map(trace).collect();
    traces.sort_by_key(|trace| trace.is_sized);
    Ok(traces)
}

pub fn named<'a>(traces: &'a [Trace], name: &str) -> Result<&'a Trace> {
    traces.iter().find(|trace| trace.name == name).with_context(|| format!("{name} is not in peers.csv"))
}
