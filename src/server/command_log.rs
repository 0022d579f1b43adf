//! The log's lines for administrative commands.
//!
//! Each host has a quota of lines for each command, so that a client in a loop neither floods the log nor hides what
//! others do. The rest are counted, and given in one line when the period ends.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::time;

const PERIOD: Duration = Duration::from_secs(60);
const LINES_PER_QUOTA: u64 = 20;
/// Further hosts share one quota for each command.
const MAX_QUOTAS: usize = 32;
const OTHER_HOSTS: &str = "other hosts";
/// It has room for the longest key pattern.
const MAX_COMMAND_LEN: usize = 300;
const IDLE_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct CommandLog(Mutex<Option<Period>>);

/// It begins with its first command.
struct Period {
    end: Instant,
    quotas: BTreeMap<(String, &'static str), Quota>,
}

#[derive(Default)]
struct Quota {
    lines: u64,
    last_omitted: String,
}

impl CommandLog {
    pub fn record(&self, address: &str, name: &'static str, command: &[u8], outcome: &str) {
        let admit = |period: &mut Option<Period>| {
            period.get_or_insert_with(Period::new).admit(address, name, describe(address, command, outcome))
        };
        let admitted = admit(&mut self.0.lock());
        admitted.inspect(|line| tracing::info!("{line}"));
    }

    /// Ends the period if it is over. Returns how long to pause.
    pub fn step(&self) -> Duration {
        let ended = self.0.lock().take_if(|period| period.end <= time::now());
        ended.inspect(Period::log_omitted);
        IDLE_PAUSE
    }

    /// At a stop.
    pub fn close(&self) {
        self.0.lock().take().inspect(Period::log_omitted);
    }
}

/// Only printable ASCII is left, and no quote within the quotes. The outcome may repeat a part of the command.
fn describe(address: &str, command: &[u8], outcome: &str) -> String {
    let (shown, rest) = command.split_at(command.len().min(MAX_COMMAND_LEN));
    let ellipsis = if rest.is_empty() { "" } else { "..." };
    format!(
        "command from {address}: \"{}{ellipsis}\": {}",
        shown.escape_ascii(),
        outcome.as_bytes().escape_ascii()
    )
}

impl Period {
    fn new() -> Self {
        Self { end: time::now() + PERIOD, quotas: BTreeMap::new() }
    }

    /// Returns the line if its quota allows it.
    fn admit(&mut self, address: &str, name: &'static str, line: String) -> Option<String> {
        let without_port = address.rsplit_once(':').filter(|_| address.starts_with("tcp"));
        let mut key = (without_port.map_or(address, |(host, _)| host).to_owned(), name);
        if self.quotas.len() >= MAX_QUOTAS && !self.quotas.contains_key(&key) {
            key.0 = OTHER_HOSTS.into();
        }
        let quota = self.quotas.entry(key).or_default();
        quota.lines += 1;
        if quota.lines <= LINES_PER_QUOTA {
            return Some(line);
        }
        quota.last_omitted = line;
        None
    }

    fn omitted(&self) -> impl Iterator<Item = String> {
        self.quotas.iter().filter(|(_, quota)| quota.lines > LINES_PER_QUOTA).map(|((host, name), quota)| {
            let (count, last) = (quota.lines - LINES_PER_QUOTA, &quota.last_omitted);
            format!("{count} more lines for {name} from {host} were left out, of which the last was: {last}")
        })
    }

    fn log_omitted(&self) {
        self.omitted().for_each(|line| tracing::info!("{line}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::simulated;

    #[test]
    fn any_number_of_hosts_gives_few_lines_and_every_command_is_counted() {
        let mut period = Period::new();
        let mut admits = |address: &str, name| period.admit(address, name, address.into()).is_some();
        let addresses = (0..10_000).map(|number| format!("tcp6:[::{:x}]:{number}", number / 100));
        assert_eq!(addresses.filter(|address| admits(address, "verbosity")).count(), 33 * 20);
        assert!(admits("tcp6:[::0]:1", "flush_all"));
        let omitted: Vec<_> = period.omitted().collect();
        let counts = omitted.iter().map(|line| line.split(' ').next().unwrap().parse::<usize>().unwrap());
        assert_eq!((omitted.len(), counts.sum::<usize>()), (33, 10_000 - 33 * 20));
    }

    #[test]
    fn the_quotas_are_renewed_after_a_period() {
        simulated::start();
        let log = CommandLog::default();
        log.record("unix:/socket", "flush_all", b"flush_all", "OK");
        for is_renewed in [false, true] {
            simulated::advance(PERIOD / 2);
            log.step();
            assert_eq!(log.0.lock().is_none(), is_renewed);
        }
    }
}
