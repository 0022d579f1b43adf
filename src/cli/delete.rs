//! `forecached delete`

use std::io::Write;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::value_parser;

use crate::client::{Client, CredentialArgs, Credentials, unexpected};
use crate::config::SourceAddress;
use crate::family::KeyPatterns;

#[derive(clap::Args)]
pub struct Args {
    /// It matches whole keys; * and ? are wildcards, and \ escapes them. Quote it for the shell
    #[arg(value_parser = pattern)]
    pattern: String,
    /// HOST:PORT, tls:HOST:PORT or a socket's path; several may follow, or it may be repeated
    #[arg(long = "server", value_name = "ADDR", required = true, num_args = 1.., value_delimiter = ',')]
    servers: Vec<SourceAddress>,
    /// Count the matching items, and delete none
    #[arg(long)]
    dry_run: bool,
    /// How long to wait for each server
    #[arg(long, value_name = "SECONDS", default_value_t = 3600, value_parser = value_parser!(u64).range(1..))]
    timeout: u64,
    #[command(flatten)]
    credentials: CredentialArgs,
}

fn pattern(text: &str) -> Result<String> {
    KeyPatterns::from_word(text.as_bytes()).map(|_| text.into())
}

pub fn run(args: &Args) -> Result<()> {
    let (credentials, servers) = (&args.credentials.load(&args.servers)?, &args.servers);
    let distinct = servers.iter().enumerate().filter(|&(at, server)| !servers[..at].contains(server));
    let outcomes: Vec<_> = thread::scope(|scope| {
        let start =
            |server| thread::Builder::new().spawn_scoped(scope, move || args.ask(server, credentials));
        let threads: Vec<_> = distinct.map(|(_, server)| (server, start(server))).collect();
        let report = |(server, thread): (_, std::io::Result<thread::ScopedJoinHandle<_>>)| {
            let outcome = thread
                .context("cannot start a thread")
                .and_then(|thread| thread.join().expect("it does not panic"));
            let text = outcome.as_ref().map_or_else(|error| format!("FAILED: {error:#}"), String::clone);
            // The exit code tells the outcome even if nobody reads this.
            writeln!(std::io::stdout(), "{server}: {text}").ok();
            outcome
        };
        threads.into_iter().map(report).collect()
    });
    let failures = outcomes.iter().filter(|outcome| outcome.is_err()).count();
    let consequence = if args.dry_run { "" } else { ", and may still serve matching items" };
    ensure!(failures == 0, "{failures} of {} servers failed{consequence}", outcomes.len());
    Ok(())
}

impl Args {
    /// Returns the server's line of the report.
    fn ask(&self, server: &SourceAddress, credentials: &Credentials) -> Result<String> {
        let (command, forbidding_flag) =
            if self.dry_run { ("count_matching", "-X") } else { ("delete_matching", "-F") };
        let mut client = Client::connect(server, credentials)?;
        let reply = client
            .ask_within(
                format!("{command} {}\r\n", self.pattern).as_bytes(),
                Duration::from_secs(self.timeout),
            )?
            .ok_or_else(|| anyhow!("it has not answered in {} s, and may still be at work", self.timeout))?;
        match str::from_utf8(&reply).unwrap_or_default().split(' ').collect::<Vec<_>>()[..] {
            ["OK"] if !self.dry_run => Ok(format!("deleted{}", unpurged_sources(&mut client))),
            ["COUNT", count] if self.dry_run && count.parse::<u64>().is_ok() => {
                Ok(format!("{count} items match"))
            }
            ["ERROR"] => bail!("it lacks {command}, as memcached does"),
            ["CLIENT_ERROR", _, "not", "allowed"] => {
                bail!("it refuses {command}, since it runs with {forbidding_flag}")
            }
            _ => Err(unexpected(&reply)),
        }
    }
}

/// A remark on each source of the server's warm-up that still holds deleted items.
fn unpurged_sources(client: &mut Client) -> String {
    let stats = client.stats("warm").unwrap_or_default();
    let numbers = stats
        .iter()
        .filter(|(_, value)| *value == "1")
        .filter_map(|(name, _)| name.strip_suffix(":holds_deleted_items"));
    (numbers.filter_map(|number| stats.get(&format!("{number}:address"))))
        .map(|source| {
            format!(
                "; its source {} still holds such items: flush that before a rollback",
                source.escape_debug()
            )
        })
        .collect()
}
