//! The command line: one file for each subcommand.

mod bench_store;
mod policy_args;
mod replay;
mod report;
mod serve;
mod simulate;
#[cfg(feature = "train")]
mod train;

use std::io::Write;
use std::process::ExitCode;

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
    #[command(hide = true)]
    BenchStore(bench_store::Args),
    /// Serve memcached clients; the same as giving no command
    Serve(Box<Flags>),
    /// Compare eviction policies on traces
    Simulate(simulate::Args),
    /// Train a policy's model on traces
    #[cfg(feature = "train")]
    #[command(subcommand)]
    Train(train::Command),
    /// Play a trace against a server, as a look-aside client
    Replay(replay::Args),
}

fn dispatch() -> anyhow::Result<()> {
    let (words, parser): (Vec<_>, _) = (std::env::args_os().skip(1).collect(), Cli::command());
    let subcommands: Vec<_> = parser.get_subcommands().map(clap::Command::get_name).chain(["help"]).collect();
    let line = match words.first().and_then(|word| word.to_str()) {
        Some("serve") => CommandLine::repair(&words[1..], &subcommands)?,
        Some(word) if subcommands.contains(&word) => CommandLine { arguments: words, ignored: Vec::new() },
        _ => CommandLine::repair(&words, &subcommands)?,
    };
    let cli = Cli::parse_from(["forecached".into()].iter().chain(&line.arguments));
    match cli.command {
        None if cli.license => Ok(std::io::stdout().write_all(include_bytes!("../../LICENSE"))?),
        None | Some(Command::Serve(_)) => serve::run(&line),
        Some(Command::BenchStore(args)) => bench_store::run(&args),
        Some(Command::Simulate(args)) => simulate::run(args),
        #[cfg(feature = "train")]
        Some(Command::Train(command)) => train::run(command),
        Some(Command::Replay(args)) => replay::run(args),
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
