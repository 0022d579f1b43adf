//! Throughput, in operations per second of server CPU time.

use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::Options;
use crate::common::server::{FORECACHED, Program, Server};
use crate::common::{median, print_header};
use crate::load::{Generator, Load};
use crate::protocol::Protocol;
use crate::server::spawn_on;

#[derive(Clone, Copy)]
pub struct Case {
    pub name: &'static str,
    pub load: Load,
    pub mebibytes: usize,
    pub flags: &'static [&'static str],
}

const ONE_AT_A_TIME: Load = Load {
    protocol: Protocol::Text,
    connections: 32,
    depth: 1,
    keys_per_get: 1,
    set_share: 0.1,
    keys: 1_000_000,
    listed_keys: None,
    value_len: 100,
};

pub const STANDARD: [Case; 4] = [
    Case { name: "one request at a time, 10% sets", load: ONE_AT_A_TIME, mebibytes: 1024, flags: &[] },
    Case {
        name: "pipelines of 16, 10% sets",
        load: Load { depth: 16, ..ONE_AT_A_TIME },
        mebibytes: 1024,
        flags: &[],
    },
    Case {
        name: "gets of 32 keys",
        load: Load { keys_per_get: 32, set_share: 0.0, ..ONE_AT_A_TIME },
        mebibytes: 1024,
        flags: &[],
    },
    Case {
        name: "pipelines of 16, 50% sets, evicting",
        load: Load { depth: 16, set_share: 0.5, ..ONE_AT_A_TIME },
        mebibytes: 64,
        flags: &[],
    },
];

pub const LARGE: [Case; 2] = [
    Case {
        name: "100 KB values, 10% sets",
        load: Load { keys: 3000, value_len: 100_000, ..ONE_AT_A_TIME },
        mebibytes: 1024,
        flags: &[],
    },
    Case {
        name: "1 MB values, 10% sets",
        load: Load { keys: 300, value_len: 1_000_000, ..ONE_AT_A_TIME },
        mebibytes: 1024,
        flags: &[],
    },
];

/// A filled server, with its load connected and warmed up.
pub struct Running {
    pub server: Server,
    pub generator: Generator,
}

impl Running {
    pub fn start(program: &Program, case: &Case) -> Result<Self> {
        let server = program.start_pinned_with(case.mebibytes, case.flags)?;
        server.fill(0..case.load.keys, case.load.value_len, 0)?;
        let mut generator = Generator::connect(server.address, case.load)?;
        ensure!(generator.run_closed_loop(Duration::from_millis(300))?.hits > 0, "no get hit");
        Ok(Self { server, generator })
    }

    pub fn rate(&mut self, time: Duration) -> Result<f64> {
        let before = self.server.cpu_time()?;
        let done = self.generator.run_closed_loop(time)?;
        Ok(done.operations as f64 / (self.server.cpu_time()? - before).as_secs_f64())
    }
}

/// Measures each candidate's throughput. Short runs are interleaved so that machine noise affects all
/// alike, and each is scored by its median ratio to the first in the same round. Page placement also
/// affects speed, so the servers are restarted several times.
pub fn compare(candidates: &[(Program, Case)], options: &Options) -> Result<Vec<f64>> {
    let (time, mut rounds) = (Duration::from_secs_f64(options.seconds), Vec::<Vec<f64>>::new());
    for _ in 0..options.starts.max(1) {
        let mut running = candidates
            .iter()
            .map(|(program, case)| Running::start(program, case))
            .collect::<Result<Vec<_>>>()?;
        for _ in 0..options.rounds.max(1) {
            rounds.push(running.iter_mut().map(|running| running.rate(time)).collect::<Result<_>>()?);
        }
    }
    let first = median(rounds.iter().map(|rates| rates[0]).collect());
    let ratio = |candidate: usize| median(rounds.iter().map(|rates| rates[candidate] / rates[0]).collect());
    Ok((0..candidates.len()).map(|candidate| first * ratio(candidate)).collect())
}

pub fn against_memcached(cases: &[Case], options: &Options) -> Result<()> {
    let [theirs, ours] = options.pair();
    let columns =
        ["thousand operations per CPU second", "memcached", "forecached", "ratio", "with `--no-io-uring`"];
    print_header(&columns);
    for &case in cases.iter().filter(|case| case.name.contains(&options.only)) {
        let without_ring = Case { flags: &["--no-io-uring"], ..case };
        let rates =
            compare(&[(theirs.clone(), case), (ours.clone(), case), (ours.clone(), without_ring)], options)?;
        println!(
            "| {} | {:.1} | {:.1} | {:.2} | {:.2} |",
            case.name,
            rates[0] / 1e3,
            rates[1] / 1e3,
            rates[1] / rates[0],
            rates[2] / rates[0]
        );
    }
    Ok(())
}

/// The pipelined loads, where parsing shows most.
pub fn protocols(options: &Options) -> Result<()> {
    let [_, ours] = options.pair();
    print_header(&["rate, relative to the text protocol", "binary", "meta"]);
    for case in &STANDARD[1..] {
        let with_protocol = |protocol| (ours.clone(), Case { load: Load { protocol, ..case.load }, ..*case });
        let rates = compare(&[Protocol::Text, Protocol::Binary, Protocol::Meta].map(with_protocol), options)?;
        println!("| {} | {:.2} | {:.2} |", case.name, rates[1] / rates[0], rates[2] / rates[0]);
    }
    Ok(())
}

pub fn scale(options: &Options) -> Result<()> {
    let [_, ours] = options.pair();
    print_header(&[
        "cost per operation, relative to the usual load",
        "ten times the items",
        "10,000 connections",
    ]);
    for (name, program) in ["memcached", "forecached"].into_iter().zip(options.pair()) {
        for case in &STANDARD[..2] {
            let more_items =
                Case { load: Load { keys: 10 * case.load.keys, ..case.load }, mebibytes: 4096, ..*case };
            let more_connections = Case { load: Load { connections: 10_000, ..case.load }, ..*case };
            let rates =
                compare(&[*case, more_items, more_connections].map(|case| (program.clone(), case)), options)?;
            println!("| {name}: {} | {:.2} | {:.2} |", case.name, rates[0] / rates[1], rates[0] / rates[2]);
        }
    }
    let server = ours.start_pinned(64)?;
    server.fill(0..1000, 100, 0)?;
    let resident = server.peak_resident_mebibytes()?;
    let mut idle =
        Generator::connect(server.address, Load { connections: 10_000, keys: 1000, ..ONE_AT_A_TIME })?;
    idle.run_closed_loop(Duration::ZERO)?;
    let (each, before) =
        ((server.peak_resident_mebibytes()? - resident) * f64::from(1 << 20) / 1e4, server.cpu_time()?);
    std::thread::sleep(Duration::from_secs(2));
    let busy = (server.cpu_time()? - before).as_secs_f64() / 2.0;
    println!(
        "\nAn idle connection takes {each:.0} bytes, and with 10,000 of them the server uses {:.2}% of a core.",
        busy * 100.0
    );
    Ok(())
}

pub fn insight(options: &Options) -> Result<()> {
    let [_, ours] = options.pair();
    print_header(&["load", "rate, relative to `--no-insight`", "the insight thread's share of CPU time"]);
    for case in STANDARD {
        let rates = compare(
            &[case, Case { flags: &["--no-insight"], ..case }].map(|case| (ours.clone(), case)),
            options,
        )?;
        let mut running = Running::start(&ours, &case)?;
        let times = |server: &Server| anyhow::Ok((server.thread_time("insight")?, server.cpu_time()?));
        let before = times(&running.server)?;
        running.rate(Duration::from_secs(3))?;
        let after = times(&running.server)?;
        println!(
            "| {} | {:.3} | {:.1}% |",
            case.name,
            rates[0] / rates[1],
            100.0 * (after.0 - before.0).div_duration_f64(after.1 - before.1)
        );
    }
    Ok(())
}

pub fn policies(options: &Options) -> Result<()> {
    let mut names = options.chosen_policies()?;
    names.retain(|name| name != "lru");
    names.insert(0, "lru".into());
    let mut rows = vec![String::new(); names.len()];
    for case in STANDARD {
        let candidates: Vec<_> =
            names.iter().map(|name| (Program::Forecached(Some(name.clone())), case)).collect();
        let rates = compare(&candidates, options)?;
        let lru = rates[0];
        rows.iter_mut().zip(rates).for_each(|(row, rate)| *row += &format!(" {:.2} |", rate / lru));
    }
    print_header(&[&["rate, relative to `lru`"][..], &STANDARD.map(|case| case.name)].concat());
    names.iter().zip(rows).for_each(|(name, row)| println!("| `{name}` |{row}"));
    Ok(())
}

/// Alternates one and two threads on one store. Two separate processes give the upper bound for what a
/// second core can add.
pub fn threads(options: &Options) -> Result<()> {
    let start = |turns: &str, cores: &[usize], hot_share: f64| {
        let (turns, time) = (vec![turns; options.rounds.max(1)].join(","), (options.seconds * 500.0) as u64);
        let flags = format!("bench-store --threads {turns} --hot-share {hot_share} --milliseconds {time}");
        spawn_on(cores, Command::new(FORECACHED).args(flags.split(' ')).stdout(Stdio::piped()))
    };
    let rates = |child: Child| -> Result<Vec<f64>> {
        String::from_utf8(child.wait_with_output()?.stdout)?.lines().map(|rate| Ok(rate.parse()?)).collect()
    };
    print_header(&[
        "million operations a second",
        "one thread",
        "two threads, ratio",
        "in the worst tenth of rounds",
        "in the best",
        "two processes, ratio",
    ]);
    for (name, hot) in [("uniform keys", 0.0), ("half of requests to one key", 0.5), ("all to one key", 1.0)]
    {
        let (mut alone, mut ratios, mut apart) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..options.starts.max(1) {
            for &[one, two] in rates(start("1,2", &[0, 1], hot)?)?.as_chunks().0 {
                alone.push(one);
                ratios.push(two / one);
            }
            for child in [start("1", &[0], hot)?, start("1", &[1], hot)?] {
                apart.extend(rates(child)?);
            }
        }
        ratios.sort_by(f64::total_cmp);
        let [worst, usual, best] = [1, 5, 9].map(|tenths| ratios[ratios.len() * tenths / 10]);
        let one = median(alone);
        let apart = 2.0 * median(apart) / one;
        println!("| {name} | {:.1} | {usual:.2} | {worst:.2} | {best:.2} | {apart:.2} |", one / 1e6);
    }
    Ok(())
}
