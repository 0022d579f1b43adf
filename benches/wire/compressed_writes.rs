//! What compression keeps of its gain while new keys are written fast, and what that costs.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::Options;
use crate::common::print_header;
use crate::common::server::{Program, Server};
use crate::protocol::Protocol;
use crate::records::{Kind, kinds, mixed};
use crate::server::{pin_load, unpin};

const MEBIBYTES: usize = 256;
/// Sets a second, and how many are in a pipeline.
const LOADS: [(usize, usize); 5] = [(25_000, 16), (50_000, 16), (100_000, 1), (100_000, 16), (200_000, 16)];
/// Over all connections.
const IN_FLIGHT: usize = 128;
const MEASURED: Duration = Duration::from_secs(4);

struct Writer<'a> {
    streams: Vec<TcpStream>,
    depth: usize,
    kinds: &'a [Kind],
    written: usize,
}

impl<'a> Writer<'a> {
    fn connect(server: &Server, kinds: &'a [Kind], depth: usize) -> Result<Self> {
        let connect = |_| {
            TcpStream::connect(server.address).and_then(|stream| stream.set_nodelay(true).map(|()| stream))
        };
        Ok(Self {
            streams: (0..IN_FLIGHT / depth).map(connect).collect::<Result<_, _>>()?,
            depth,
            kinds,
            written: 0,
        })
    }

    /// Falls below `rate` if the server does. Returns how many it wrote.
    fn write(&mut self, rate: usize, time: Duration) -> Result<usize> {
        let (started, first, mut requests) = (Instant::now(), self.written, Vec::new());
        let mut replies = vec![[0; 8]; self.depth];
        while started.elapsed() < time {
            for stream in &mut self.streams {
                for (key, value) in
                    (self.written..self.written + self.depth).map(|index| mixed(self.kinds, index))
                {
                    Protocol::Text.set(key, value, &mut requests);
                }
                stream.write_all(&requests)?;
                requests.clear();
                self.written += self.depth;
            }
            for stream in &mut self.streams {
                stream.read_exact(replies.as_flattened_mut())?;
                ensure!(replies.iter().all(|reply| reply == b"STORED\r\n"), "a set failed");
            }
            let due = Duration::from_secs_f64((self.written - first) as f64 / rate as f64);
            std::thread::sleep(due.saturating_sub(started.elapsed()));
        }
        Ok(self.written - first)
    }
}

/// Returns the sets a second, the items per MiB of peak resident memory, and the CPU microseconds per set.
fn measure(program: &Program, kinds: &[Kind], (rate, depth): (usize, usize)) -> Result<[f64; 3]> {
    let server = program.start(MEBIBYTES, &[])?;
    let mut writer = Writer::connect(&server, kinds, depth)?;
    while server.stat("evictions")? <= server.stat("curr_items")? / 2.0 {
        writer.write(rate, Duration::from_millis(500))?;
    }
    let before = server.cpu_time()?;
    let sets = writer.write(rate, MEASURED)? as f64;
    let micros = (server.cpu_time()? - before).as_secs_f64() * 1e6 / sets;
    Ok([
        sets / MEASURED.as_secs_f64(),
        server.stat("curr_items")? / server.peak_resident_mebibytes()?,
        micros,
    ])
}

/// The servers have their default threads, and share every core with the load.
pub fn at_fixed_rates(options: &Options) -> Result<()> {
    let (kinds, [theirs, ours]) = (kinds(options)?, options.pair());
    unpin()?;
    print_header(&[
        "sets a second",
        "pipeline",
        "reached by memcached",
        "by forecached",
        "items per MiB, ratio",
        "memcached, CPU µs per set",
        "forecached",
    ]);
    for load @ (rate, depth) in LOADS {
        if !format!("{rate} {depth}.").contains(&options.only) {
            continue;
        }
        let ([their_rate, their_items, their_cpu], [our_rate, our_items, our_cpu]) =
            (measure(&theirs, &kinds, load)?, measure(&ours, &kinds, load)?);
        let ratio = our_items / their_items;
        println!(
            "| {rate} | {depth} | {their_rate:.0} | {our_rate:.0} | {ratio:.2} | {their_cpu:.1} | {our_cpu:.1} |"
        );
    }
    pin_load()
}
