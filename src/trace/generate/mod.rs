//! Generated traces, named as `zipf` or `zipf:keys=1000,alpha=0.8`.

mod arrivals;
mod costs;
mod key_value;
mod mix;
mod patterns;
mod shares;
mod zipf;

use std::io::Write;

use anyhow::{Context, bail, ensure};
use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_128;

use super::costs::CostRange;
use super::{Cost, Operation, Record, Records, SizeRange};

/// Generates the request with the given sequence number.
type Workload = Box<dyn FnMut(u64, &mut Rng) -> Event>;

struct Kind {
    name: &'static str,
    /// The parameters it accepts besides `requests`, `keys`, `rate` and `seed`.
    parameters: &'static [&'static str],
    start: fn(&Parameters) -> Workload,
}

const KINDS: &[Kind] = &[
    Kind { name: "zipf", parameters: &["alpha", "size", "cost"], start: patterns::zipf },
    Kind { name: "uniform", parameters: &["size", "cost"], start: patterns::uniform },
    Kind { name: "scan", parameters: &["alpha", "size", "cost"], start: patterns::scan },
    Kind { name: "loop", parameters: &["size", "cost"], start: patterns::cycle },
    Kind { name: "phases", parameters: &["alpha", "length", "size", "cost"], start: patterns::phases },
    Kind { name: "shift", parameters: &["alpha", "length", "size", "cost"], start: patterns::shift },
    Kind { name: "mix", parameters: &["length", "size", "cost"], start: mix::mix },
    Kind { name: "kv", parameters: &["alpha", "namespace", "cost"], start: key_value::mix },
    Kind { name: "costs", parameters: &["alpha"], start: costs::mix },
    Kind { name: "poisson-gaps", parameters: &["alpha", "size", "cost"], start: arrivals::poisson },
    Kind { name: "uniform-gaps", parameters: &["alpha", "size", "cost"], start: arrivals::uniform },
    Kind { name: "pareto-gaps", parameters: &["alpha", "size", "cost"], start: arrivals::pareto },
];

pub fn names() -> String {
    KINDS.iter().map(|kind| kind.name).collect::<Vec<_>>().join(", ")
}

#[derive(Clone)]
struct Parameters {
    requests: u64,
    keys: u64,
    alpha: f64,
    /// Requests per phase.
    length: u64,
    /// Requests per second.
    rate: u64,
    size: Option<SizeRange>,
    cost: Option<CostRange>,
    seed: u64,
    /// Comes before every key.
    namespace: String,
}

struct Event {
    /// The key, with `#` for its number or `%` for a digest of that.
    shape: &'static str,
    key: u64,
    operation: Operation,
    sizes: Option<SizeRange>,
    ttl: u32,
    cost: Option<Cost>,
}

impl Event {
    fn read_of(key: u64) -> Self {
        Self { shape: "#", key, operation: Operation::Read, sizes: None, ttl: 0, cost: None }
    }
}

#[derive(Clone)]
pub struct Generator {
    kind: &'static Kind,
    parameters: Parameters,
}

impl Generator {
    /// `None` if `text` does not start with a generator's name.
    pub fn parse(text: &str, seed: u64) -> anyhow::Result<Option<Self>> {
        let (name, assignments) = text.split_once(':').unwrap_or((text, ""));
        let Some(kind) = KINDS.iter().find(|kind| kind.name.eq_ignore_ascii_case(name)) else {
            return Ok(None);
        };
        let has_gaps = kind.name.ends_with("-gaps");
        let (keys, alpha) = match kind.name {
            "costs" => (costs::DEFAULT_KEYS, 0.9),
            _ if has_gaps => (1000, 0.8),
            _ => (100_000, 0.9),
        };
        let mut parameters = Parameters {
            requests: 1_000_000,
            keys,
            alpha,
            length: 0,
            rate: 1000,
            size: None,
            cost: None,
            seed,
            namespace: String::new(),
        };
        for assignment in assignments.split(',').filter(|assignment| !assignment.trim().is_empty()) {
            let (key, value) =
                assignment.split_once('=').with_context(|| format!("write `{assignment}` as NAME=VALUE"))?;
            parameters
                .set(kind, &key.trim().to_ascii_lowercase(), value.trim())
                .context(assignment.to_owned())?;
        }
        ensure!(
            !has_gaps || parameters.keys <= arrivals::MAX_KEYS,
            "`{name}` takes at most {} keys",
            arrivals::MAX_KEYS
        );
        if parameters.length == 0 {
            parameters.length = parameters.requests.div_ceil(8);
        }
        Ok(Some(Self { kind, parameters }))
    }

    pub(super) fn start(&self) -> Box<dyn Records> {
        let Self { kind, parameters } = self.clone();
        let (workload, random) = ((kind.start)(&parameters), Rng::with_seed(parameters.seed));
        let is_sized = parameters.size.is_some() || !kind.parameters.contains(&"size");
        let has_costs = parameters.cost.is_some() || !kind.parameters.contains(&"cost");
        Box::new(GeneratedRecords {
            parameters,
            workload,
            random,
            is_sized,
            has_costs,
            step: 0,
            key: Vec::new(),
        })
    }
}

impl Parameters {
    fn set(&mut self, kind: &Kind, key: &str, value: &str) -> anyhow::Result<()> {
        let takes = kind.parameters.contains(&key);
        match key {
            "requests" => self.requests = count(value)?,
            "keys" => self.keys = count(value)?,
            "rate" => self.rate = count(value)?,
            "seed" => self.seed = value.parse().context("write a whole number")?,
            "length" if takes => self.length = count(value)?,
            "size" if takes => self.size = Some(value.parse()?),
            "cost" if takes => self.cost = Some(value.parse()?),
            "namespace" if takes => self.namespace = value.to_owned(),
            "alpha" if takes => {
                let alpha = value.parse().ok().filter(|alpha| (0.0..=4.0).contains(alpha));
                self.alpha = alpha.context("write a number from 0 to 4")?;
            }
            _ => bail!("`{}` takes requests, keys, rate, seed, {}", kind.name, kind.parameters.join(", ")),
        }
        Ok(())
    }
}

/// Reads `50000`, `50_000`, `50k`, `2M` or `1e6`.
fn count(text: &str) -> anyhow::Result<u64> {
    let number = text.to_ascii_lowercase().replace('_', "").replace('k', "e3").replace('m', "e6");
    let number: f64 = number.parse().unwrap_or(0.0);
    ensure!((1.0..=1e12).contains(&number) && number.fract() == 0.0, "write a whole number from 1 to 1e12");
    Ok(number as u64)
}

struct GeneratedRecords {
    parameters: Parameters,
    workload: Workload,
    random: Rng,
    is_sized: bool,
    has_costs: bool,
    step: u64,
    key: Vec<u8>,
}

impl Records for GeneratedRecords {
    fn next(&mut self) -> anyhow::Result<Option<Record<'_>>> {
        if self.step == self.parameters.requests {
            return Ok(None);
        }
        let Event { shape, key, operation, sizes, ttl, cost } = (self.workload)(self.step, &mut self.random);
        let seconds = self.step as f64 / self.parameters.rate as f64;
        self.step += 1;
        self.key.clear();
        self.key.extend_from_slice(self.parameters.namespace.as_bytes());
        for byte in shape.bytes() {
            match byte {
                b'#' => self.key.extend_from_slice(itoa::Buffer::new().format(key).as_bytes()),
                b'%' => write!(self.key, "{:032x}", xxh3_128(&key.to_le_bytes()))?,
                _ => self.key.push(byte),
            }
        }
        let size = sizes.or(self.parameters.size).map_or(1, |sizes| sizes.of(key));
        let cost = cost.or_else(|| Some(self.parameters.cost?.of(&self.key)));
        Ok(Some(Record { key: &self.key, size, operation, seconds, ttl, cost }))
    }

    fn is_sized(&self) -> bool {
        self.is_sized
    }

    fn has_costs(&self) -> bool {
        self.has_costs
    }
}
