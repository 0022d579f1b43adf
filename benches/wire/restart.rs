//! How fast a snapshot is saved and loaded, beside a plain write of the same bytes.

use std::io::Write;
use std::time::Instant;

use anyhow::{Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::Options;
use crate::common::print_header;
use crate::server::{pin_load, unpin};

/// The times are from the signal to the exit, and from the start to the first reply.
pub fn snapshots(options: &Options) -> Result<()> {
    const MEBIBYTES: usize = 512;
    let [_, ours] = options.pair();
    print_header(&["value bytes", "threads", "file, MB", "save, MB/s", "load", "a plain write and sync"]);
    unpin()?;
    for (value_len, threads) in [100, 1000, 100_000].into_iter().flat_map(|len| [(len, "1"), (len, "2")]) {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("snapshot");
        let start = || ours.start(MEBIBYTES, &["-t", threads, "-e", &path.to_string_lossy()]);
        let mut server = start()?;
        server.fill(0..(MEBIBYTES << 20) * 9 / 10 / (value_len + 60), value_len, 0)?;
        let (items, started) = (server.stat("curr_items")?, Instant::now());
        kill(Pid::from_raw(server.process.id() as i32), Signal::SIGTERM)?;
        ensure!(server.process.wait()?.success(), "the save failed");
        let (save, bytes) = (started.elapsed(), std::fs::read(&path)?);

        let started = Instant::now();
        let restarted = start()?;
        ensure!(restarted.stat("curr_items")? == items, "items were lost");
        let (load, started) = (started.elapsed(), Instant::now());
        let mut plain = std::fs::File::create(&path)?;
        plain.write_all(&bytes).and_then(|()| plain.sync_all())?;
        let megabytes = bytes.len() as f64 / 1e6;
        let [save, load, plain] = [save, load, started.elapsed()].map(|time| megabytes / time.as_secs_f64());
        println!("| {value_len} | {threads} | {megabytes:.0} | {save:.0} | {load:.0} | {plain:.0} |");
    }
    pin_load()
}
