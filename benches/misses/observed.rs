//! Compares a live server's metrics with the simulator.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};

use anyhow::Result;

use crate::cli::{self, Replayed, simulate};
use crate::common::print_header;
use crate::common::server::{Program, Server};
use crate::peers::Trace;

struct LiveServer {
    server: Server,
    http: SocketAddr,
}

impl LiveServer {
    fn start(policy: &str, mebibytes: usize, flags: &[&str]) -> Result<Self> {
        let http = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let server = Program::Forecached(Some(policy.into()))
            .start(mebibytes, &[&["--http", &http.to_string()], flags].concat())?;
        Ok(Self { server, http })
    }

    fn replay(&self, trace: impl AsRef<std::ffi::OsStr>, flags: &str) -> Result<f64> {
        Ok(cli::run::<Replayed>("replay", trace, &format!("--server {} {flags}", self.server.address))?
            .miss_ratio())
    }

    fn wait_for_the_learner(&self) -> Result<()> {
        loop {
            let worked = self.metrics()?["learner_seconds_total"];
            std::thread::sleep(std::time::Duration::from_millis(300));
            if self.metrics()?["learner_seconds_total"] == worked {
                return Ok(());
            }
        }
    }

    /// Keyed by name and labels, without the `forecached_` prefix.
    fn metrics(&self) -> Result<HashMap<String, f64>> {
        let (mut stream, mut text) = (TcpStream::connect(self.http)?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut text)?;
        let rows = text.lines().filter_map(|line| line.strip_prefix("forecached_")?.rsplit_once(' '));
        rows.map(|(name, value)| Ok((name.to_owned(), value.parse()?))).collect()
    }
}

/// The server learns online throughout, at its default CPU budget. The first trace warms it up.
pub fn model_shares() -> Result<()> {
    const SECONDS: u64 = 12;
    const WARMUP: u64 = 120_000;
    print_header(&["policy", "requests a second", "decided by the model"]);
    for (policy, lowest) in [("raven", 1000), ("caris", 4000)] {
        for rate in [1, 2, 4, 8].map(|times| times * lowest) {
            let (live, trace) = (LiveServer::start(policy, 64, &["-t", "1"])?, |requests, seed| {
                format!("zipf:keys=50k,requests={requests},seed={seed}")
            });
            live.replay(trace(WARMUP, 1), "--value-size 15000 --rate 16000")?;
            live.wait_for_the_learner()?;
            let before = live.metrics()?;
            live.replay(trace(rate * SECONDS, 2), &format!("--value-size 15000 --rate {rate}"))?;
            let after = live.metrics()?;
            let growth = |name| after[name] - before[name];
            // Decisions from the end of the warm-up are counted late, so the ratio can exceed 1.
            let share = (growth("policy_model_decisions_total") / growth("policy_decisions_total")).min(1.0);
            println!("| `{policy}` | {rate} | {:.0}% | ", 100.0 * share);
            if share < 0.9 {
                break;
            }
        }
    }
    Ok(())
}

/// Each unsized trace is replayed with values of one size, in the memory for about a tenth of its keys.
pub fn curve(traces: &[Trace], policy: &str) -> Result<()> {
    const FACTORS: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];
    const MEBIBYTES: usize = 16;
    print_header(&["points above `simulate`", "items", "¼", "½", "1", "2", "4", "`lru`"]);
    for trace in traces.iter().filter(|trace| !trace.is_sized) {
        let value_size = (MEBIBYTES as u64 * (1 << 20) / trace.sizes().max().unwrap_or(1)).min(15_000);
        let live = LiveServer::start(policy, MEBIBYTES, &["-t", "1"])?;
        live.replay(&trace.path, &format!("--value-size {value_size} --pipeline 256"))?;
        std::thread::sleep(std::time::Duration::from_millis(500));
        let metrics = live.metrics()?;
        let rows =
            simulate(&trace.path, FACTORS.map(|factor| (factor * metrics["items"]) as u64), &[policy], "")?;
        let lru = simulate(&trace.path, [metrics["items"]], &["lru"], "")?;
        let names = FACTORS
            .map(|factor| format!("simulated_misses_total{{memory=\"{factor}\"}}"))
            .into_iter()
            .chain(["simulated_lru_misses_total".into()]);
        let error = |(name, row): (String, &Vec<cli::Outcome>)| {
            format!(
                " {:+.1} |",
                100.0 * (metrics[&name] / metrics["simulated_reads_total"] - row[0].miss_ratio)
            )
        };
        println!(
            "| {} | {} |{}",
            trace.name,
            metrics["items"],
            names.zip(rows.iter().chain(&lru)).map(error).collect::<String>()
        );
    }
    Ok(())
}
