//! The command line: one file for each subcommand.

mod bench_store;
mod delete;
mod inspect;
mod policy_args;
mod replay;
mod report;
mod serve;
mod simulate;
#[cfg(feature = "train")]
mod train;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

use anyhow::ensure;
use clap::{CommandFactory, Parser, Subcommand};

use crate::config::{CommandLine, Flags};

/// A drop-in replacement for memcached that learns what to keep.
#[derive(Parser)]
#[command(name = "forecached", version, args_conflicts_with_subcommands = true)]
#[command(args_override_self = true, infer_long_args = true)]
struct Cli {
    /// Print the licence
    #[arg(short = 'i', long)]
    license: bool,
    #[command(flatten)]
    serve: Flags,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Serve memcached clients; the same as giving no command
    Serve(Box<Flags>),
    #[command(flatten)]
    Tool(Box<Tool>),
}

#[derive(Subcommand)]
enum Tool {
    #[command(hide = true)]
    BenchStore(bench_store::Args),
    /// Report what a live memcached holds, and the memory that forecached would need for it
    Inspect(inspect::Args),
    /// Compare eviction policies on traces
    Simulate(simulate::Args),
    /// Train a policy's model on traces
    #[cfg(feature = "train")]
    #[command(subcommand)]
    Train(train::Command),
    /// Play a trace against a server, as a look-aside client
    Replay(replay::Args),
    /// Delete the keys that match a pattern, on a pool of servers
    Delete(delete::Args),
}

impl Tool {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::BenchStore(args) => bench_store::run(&args),
            Self::Inspect(args) => inspect::run(&args),
            Self::Simulate(args) => simulate::run(args),
            #[cfg(feature = "train")]
            Self::Train(command) => train::run(command),
            Self::Replay(args) => replay::run(args),
            Self::Delete(args) => delete::run(&args),
        }
    }
}

/// Unlike a tool's, the server's `flags` are read as leniently as memcached reads them.
fn run_server(flags: &[OsString], subcommands: &[&str]) -> anyhow::Result<()> {
    let line = CommandLine::repair(flags, subcommands)?;
    let cli = Cli::parse_from(["forecached".into()].iter().chain(&line.arguments));
    ensure!(cli.command.is_none(), "a command must be the first argument, and there can be only one");
    if cli.license {
        return Ok(std::io::stdout().write_all(include_bytes!("../../LICENSE"))?);
    }
    serve::run(&line)
}

fn dispatch() -> anyhow::Result<()> {
    let (words, parser): (Vec<_>, _) = (std::env::args_os().skip(1).collect(), Cli::command());
    let subcommands: Vec<_> = parser.get_subcommands().map(clap::Command::get_name).chain(["help"]).collect();
    match words.first().and_then(|word| word.to_str()) {
        Some("serve") => run_server(&words[1..], &subcommands),
        Some(word)
            if subcommands.contains(&word)
                && let Some(Command::Tool(tool)) = Cli::parse().command =>
        {
            tool.run()
        }
        _ => run_server(&words, &subcommands),
    }
}

/// Runs the command line of this process, and returns its exit code.
pub fn run() -> ExitCode {
    match dispatch() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("forecached: {error:#}");
            ExitCode::FAILURE
        }
    }
}
