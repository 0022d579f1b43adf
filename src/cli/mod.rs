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

use clap::{Parser, Subcommand};

use crate::config::Flags;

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

/// Runs the command line of this process, and returns its exit code.
pub fn run() -> ExitCode {
    let cli = Cli::parse();
    let outcome: anyhow::Result<()> = match cli.command {
        None if cli.license => {
            std::io::stdout().write_all(include_bytes!("../../LICENSE")).map_err(Into::into)
        }
        None => serve::run(1),
        Some(Command::BenchStore(args)) => bench_store::run(&args),
        Some(Command::Serve(_)) => serve::run(2),
        Some(Command::Simulate(args)) => simulate::run(args),
        #[cfg(feature = "train")]
        Some(Command::Train(command)) => train::run(command),
        Some(Command::Replay(args)) => replay::run(args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("forecached: {error:#}");
            ExitCode::FAILURE
        }
    }
}
