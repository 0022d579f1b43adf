//! The command line: one file for each subcommand.

mod policy_args;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// A drop-in replacement for memcached that learns what to keep.
#[derive(Parser)]
#[command(name = "forecached", version)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {}

/// Runs the command line of this process, and returns its exit code.
pub fn run() -> ExitCode {
    let cli = Cli::parse();
    let outcome: anyhow::Result<()> = match cli.command {
        None => Ok(()),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("forecached: {error:#}");
            ExitCode::FAILURE
        }
    }
}
