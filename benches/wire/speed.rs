//! Operations for each second of the server's CPU time.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::Options;
use crate::common::server::{Program, Server};
use crate::common::{median, print_header};
use crate::dialect::Dialect;
use crate::load::{Generator, Load};

#[derive(Clone, Copy)]
pub struct Case {
    pub name: &'static str,
    pub load: Load,
    pub mebibytes: usize,
}

const ONE_AT_A_TIME: Load = Load {
    dialect: Dialect::Text,
    connections: 32,
    depth: 1,
    keys_per_get: 1,
    set_share: 0.1,
    keys: 1_000_000,
    value_len: 100,
};

pub const STANDARD: [Case; 4] = [
    Case { name: "one request at a time, 10% sets", load: ONE_AT_A_TIME, mebibytes: 1024 },
    Case { name: "pipelines of 16, 10% sets", load: Load { depth: 16, ..ONE_AT_A_TIME }, mebibytes: 1024 },
    Case {
        name: "gets of 32 keys",
        load: Load { keys_per_get: 32, set_share: 0.0, ..ONE_AT_A_TIME },
        mebibytes: 1024,
    },
    Case {
        name: "pipelines of 16, 50% sets, evicting",
        load: Load { depth: 16, set_share: 0.5, ..ONE_AT_A_TIME },
        mebibytes: 64,
    },
];

/// A filled server, with its load connected and warmed up.
pub struct Running {
    pub server: Server,
    pub generator: Generator,
}

impl Running {
    pub fn start(program: &Program, case: &Case) -> Result<Self> {
        let server = program.start_pinned(case.mebibytes)?;
        server.fill(0..case.load.keys, case.load.value_len)?;
        let mut generator = Generator::connect(server.address, case.load)?;
        ensure!(generator.run_flat_out(Duration::from_millis(500))?.hits > 0, "no get hit");
        Ok(Self { server, generator })
    }

    fn rate(&mut self, time: Duration) -> Result<f64> {
        let before = self.server.cpu_time()?;
        let done = self.generator.run_flat_out(time)?;
        Ok(done.operations as f64 / (self.server.cpu_time()? - before).as_secs_f64())
    }
}

/// The median rate of each entrant. They take turns, so that a change in the machine touches all.
pub fn race(entrants: &[(Program, Case)], options: &Options) -> Result<Vec<f64>> {
    let mut running =
        entrants.iter().map(|(program, case)| Running::start(program, case)).collect::<Result<Vec<_>>>()?;
    let mut rates = vec![Vec::new(); entrants.len()];
    for _ in 0..options.rounds.max(1) {
        for (running, rates) in running.iter_mut().zip(&mut rates) {
            rates.push(running.rate(Duration::from_secs_f64(options.seconds))?);
        }
    }
    Ok(rates.into_iter().map(median).collect())
}

pub fn standard_loads(options: &Options) -> Result<()> {
    print_header(&["thousand operations per CPU second", "memcached", "forecached", "ratio"]);
    for case in STANDARD.into_iter().filter(|case| case.name.contains(&options.only)) {
        let rates = race(&options.pair().map(|program| (program, case)), options)?;
        println!(
            "| {} | {:.0} | {:.0} | {:.2} |",
            case.name,
            rates[0] / 1e3,
            rates[1] / 1e3,
            rates[1] / rates[0]
        );
    }
    Ok(())
}
