//! Names a trace: a file, standard input or a generator.

use std::fmt;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail, ensure};

use super::generate::{self, Generator};
use super::{Records, Trace, binary, input, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// One key on each line
    Keys,
    /// Time, key and size, with no header
    TimeKeySize,
    /// A table whose header names the columns
    #[value(alias = "tsv")]
    Csv,
    /// Twitter's cache traces
    Twitter,
    /// The traces of the ARC paper
    Lis,
    /// libCacheSim's binary records
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
    /// MSR Cambridge's block traces
    Msr,
    /// VMware's vscsiStats records
    Vscsi,
    /// cache2k's 32-bit keys
    #[value(name = "cache2k")]
    Cache2k,
}

/// What the user says of a file, in place of detection.
#[derive(Clone, Default, clap::Args)]
pub struct Reading {
    /// The format of a file [default: detected]
    #[arg(long, value_enum, ignore_case = true)]
    pub(super) format: Option<Format>,
    /// A table's columns, by name or by number from 1, as in key=device+offset,size=4,time_us=5. The roles are key,
    /// size, key_size, time, op, ttl, cost and op_count; `cost=` reads no cost [default: by the header]
    #[arg(long, value_name = "ROLE=COLUMN,...")]
    pub(super) columns: Option<text::Choices>,
}

impl Reading {
    /// As [`Source::parse`].
    pub fn source(&self, text: &str, seed: u64) -> anyhow::Result<Source> {
        ensure!(
            self.columns.is_none() || matches!(self.format, None | Some(Format::Csv)),
            "this --format has fixed columns: leave it out to use --columns"
        );
        Ok(Source { reading: self.clone(), ..Source::parse(text, self.format, seed)? })
    }
}

#[derive(Clone)]
enum Origin {
    File(PathBuf),
    Stdin,
    /// A pipe's contents, spooled to an anonymous temporary file.
    Copy(Arc<File>),
    Generator(Generator),
}

#[derive(Clone)]
pub struct Source {
    text: String,
    origin: Origin,
    reading: Reading,
}

impl Source {
    /// Parses a path, `-`, or a generator such as `zipf:keys=1000,alpha=0.8`. Without a `format`, it is
    /// detected. `seed` is the generator's default seed.
    pub fn parse(text: &str, format: Option<Format>, seed: u64) -> anyhow::Result<Self> {
        let path = Path::new(text);
        let origin = if text == "-" {
            Origin::Stdin
        } else if path.exists() && !path.is_dir() {
            Origin::File(path.into())
        } else if let Some(generator) = Generator::parse(text, seed).with_context(|| text.to_owned())? {
            Origin::Generator(generator)
        } else {
            ensure!(!path.is_dir(), "{text} is a folder: name the traces in it");
            path.try_exists().with_context(|| text.to_owned())?;
            bail!("{text}: no such file, and no such generator ({})", generate::names());
        };
        Ok(Self { text: text.to_owned(), origin, reading: Reading { format, columns: None } })
    }

    /// The trace's name in results. For a file, this omits the directory.
    pub fn name(&self) -> &str {
        match self.origin {
            Origin::Generator(_) => &self.text,
            _ => self.text.rsplit('/').next().unwrap_or(&self.text),
        }
    }

    /// Makes the trace reopenable, by spooling a pipe to a temporary file.
    pub fn rereadable(mut self) -> anyhow::Result<Self> {
        let mut pipe = match &self.origin {
            Origin::Stdin => stdin()?,
            Origin::File(path) if !path.is_file() => Box::new(File::open(path).context(self.to_string())?),
            _ => return Ok(self),
        };
        // Check the format first, so that invalid input cannot fill the disk.
        let mut start = Vec::new();
        pipe.by_ref().take(input::MAX_DETECTION_BYTES).read_to_end(&mut start).context(self.to_string())?;
        self.read(Box::new(io::Cursor::new(start.clone()))).context(self.to_string())?;
        let copy = tempfile::tempfile()
            .and_then(|mut file| io::copy(&mut start.chain(pipe), &mut file).map(|_| file))
            .with_context(|| format!("cannot copy {self} to {}", std::env::temp_dir().display()))?;
        self.origin = Origin::Copy(Arc::new(copy));
        Ok(self)
    }

    pub fn open(&self) -> anyhow::Result<Trace> {
        let records = match &self.origin {
            Origin::Generator(generator) => Ok(generator.start()),
            Origin::Stdin => self.read(stdin()?),
            Origin::Copy(file) => self.read(Box::new(SharedFile { file: Arc::clone(file), offset: 0 })),
            Origin::File(path) => self.read(Box::new(File::open(path).context(self.to_string())?)),
        };
        Ok(Trace::new(self.to_string(), records.context(self.to_string())?))
    }

    #[cfg(any(test, fuzzing))]
    pub fn open_bytes(bytes: Vec<u8>, format: Option<Format>) -> anyhow::Result<Trace> {
        let source = Self::parse("-", format, 0)?;
        Ok(Trace::new(source.to_string(), source.read(Box::new(io::Cursor::new(bytes)))?))
    }

    fn read(&self, bytes: Box<dyn Read>) -> anyhow::Result<Box<dyn Records>> {
        let input = input::decompress(bytes)?;
        if let Some(layout) = binary::Layout::of(self.reading.format, input.head()) {
            ensure!(
                self.reading.columns.is_none(),
                "it holds binary records, so it has no --columns to choose"
            );
            return Ok(Box::new(binary::Reader::new(input.into_reader(), layout)));
        }
        let named_lis = self.name().split('.').skip(1).any(|ending| ending.eq_ignore_ascii_case("lis"));
        Ok(Box::new(text::Reader::new(input.into_text()?, &self.reading, named_lis)?))
    }
}

impl fmt::Display for Source {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(if self.text == "-" { "standard input" } else { &self.text })
    }
}

fn stdin() -> anyhow::Result<Box<dyn Read>> {
    ensure!(!io::stdin().is_terminal(), "standard input is a terminal: pipe a trace into it");
    Ok(Box::new(io::stdin()))
}

/// Reads at an offset of its own, so that threads can share the file.
struct SharedFile {
    file: Arc<File>,
    offset: u64,
}

impl Read for SharedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}
