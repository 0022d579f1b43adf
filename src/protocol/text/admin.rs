//! Admin commands: those that take no key.

use std::borrow::Cow;

use super::errors::{BAD_EXPTIME, BAD_FORMAT};
use super::tokens::{Tokens, exptime, unsigned};
use super::{audit, matching};
use crate::protocol::dump::{Dump, DumpFormat};
use crate::protocol::{Context, Discovery, Flow, MEMCACHED_VERSION, detail};
use crate::store::watch::Topics;
use crate::store::{Blocked, OnMatch};

/// What a command has come to, for its client and for the log.
pub enum Outcome {
    Reply(Cow<'static, str>),
    /// The reply is `OK`, and the log also gets this.
    Done(String),
    /// The command writes its own reply.
    Dumping,
    /// The log gets this.
    Close(&'static str),
}

impl<T: Into<Cow<'static, str>>> From<T> for Outcome {
    fn from(reply: T) -> Self {
        Self::Reply(reply.into())
    }
}

#[cold]
pub fn execute(line: &[u8], context: &mut Context) -> Result<Flow, Blocked> {
    let mut tokens: Vec<&[u8]> = Tokens::new(line).collect();
    let takes_noreply = matches!(
        tokens.first(),
        Some(&(b"flush_all" | b"verbosity" | b"cache_memlimit" | b"slabs" | b"lru" | b"lru_crawler"))
    );
    let noreply = takes_noreply && tokens.pop_if(|token| *token == b"noreply").is_some();
    let outcome = run(&tokens, context)?;
    let (reply, logged, flow) = match &outcome {
        Outcome::Reply(reply) => (Some(&**reply), &**reply, Flow::Continue),
        Outcome::Done(details) => (Some("OK"), &*format!("OK, {details}"), Flow::Continue),
        Outcome::Dumping => (None, "dumping", Flow::Continue),
        Outcome::Close(cause) => (None, *cause, Flow::Close),
    };
    audit::log_words(&tokens, logged, context);
    if let Some(reply) = reply.filter(|_| !noreply) {
        context.output.put(reply.as_bytes()).put(b"\r\n");
    }
    Ok(flow)
}

fn run(tokens: &[&[u8]], context: &mut Context) -> Result<Outcome, Blocked> {
    let permissions = context.host.permissions();
    let reply = match *tokens {
        [b"quit", ..] => return Ok(Outcome::Close("OK")),
        [b"delete_matching", ..] if !permissions.flush => "CLIENT_ERROR delete_matching not allowed",
        [b"delete_matching", ..] => return matching::execute(OnMatch::Delete, tokens, context),
        // Counts would give the keys away, a byte at a time.
        [b"count_matching", ..] if !permissions.dumps => "CLIENT_ERROR count_matching not allowed",
        [b"count_matching", ..] => return matching::execute(OnMatch::Count, tokens, context),
        // Blocks cross-protocol attacks: a web page can make a browser send commands in an HTTP body.
        [_, .., last] if last.starts_with(b"HTTP/") => {
            context.output.is_failure = true;
            return Ok(Outcome::Close("refused, as a request of HTTP"));
        }
        [b"version", ..] => return Ok(format!("VERSION {MEMCACHED_VERSION}").into()),
        [b"config", b"get", b"cluster"] => match context.host.discovery() {
            Discovery::Off => "ERROR",
            Discovery::Unresolved => "SERVER_ERROR the addresses of cluster-nodes are not all known yet",
            Discovery::Nodes(nodes) => {
                return Ok(format!("CONFIG cluster 0 {}\r\n{nodes}\r\nEND", nodes.len()).into());
            }
        },
        [b"flush_all", ..] if !permissions.flush => "CLIENT_ERROR flush_all not allowed",
        [b"flush_all"] => flush(b"0", context)?,
        [b"flush_all", delay] | [b"flush_all", delay, _] => flush(delay, context)?,
        [b"verbosity", level] | [b"verbosity", level, _] => unsigned(level).map_or(BAD_FORMAT, |level| {
            context.host().set_verbosity(level);
            "OK"
        }),
        [b"cache_memlimit", mebibytes] | [b"cache_memlimit", mebibytes, _] => {
            return Ok(set_memory_limit(mebibytes, context).into());
        }
        [b"shutdown", ..] if !permissions.shutdown => "SERVER_ERROR: shutdown not enabled",
        [b"shutdown"] | [b"shutdown", b"graceful"] => {
            context.host().shut_down();
            return Ok(Outcome::Close("OK"));
        }
        [b"shutdown", ..] => "CLIENT_ERROR invalid shutdown mode",
        [b"refresh_certs"] => match context.host().refresh_certificates() {
            Ok(()) => "OK",
            Err(error) => return Ok(format!("SERVER_ERROR {error:#}").replace(['\r', '\n'], " ").into()),
        },
        [b"watch", ..] if !permissions.watch => "CLIENT_ERROR watch commands not allowed",
        [b"watch", ref names @ ..] => start_watching(names, context),
        [b"stats", b"reset", ..] => {
            context.host().reset_stats();
            "RESET"
        }
        [b"stats", b"detail", ..] if !permissions.dumps => "CLIENT_ERROR stats detail not allowed",
        [b"stats", b"cachedump", ..] if !permissions.dumps => "CLIENT_ERROR stats cachedump not allowed",
        [b"lru_crawler", b"metadump", _] if !permissions.dumps => "ERROR metadump not allowed",
        [b"lru_crawler", b"mgdump", _] if !permissions.dumps => "ERROR key dump not allowed",
        [b"stats", b"detail", ref action @ ..] => {
            match detail::run(&action.concat(), context.handle.store()) {
                Some(report) if report.is_empty() => "OK",
                Some(report) => {
                    context.output.put(&report);
                    return Ok(Outcome::Dumping);
                }
                None => "CLIENT_ERROR usage: stats detail on|off|dump",
            }
        }
        [b"stats", b"cachedump", slab, max_rows, ..] => match unsigned::<u32>(slab).zip(unsigned(max_rows)) {
            None => BAD_FORMAT,
            Some((64.., _)) => "CLIENT_ERROR Illegal slab id",
            Some((slab, 0)) => return Ok(start_dump(DumpFormat::Items, 1 << slab, usize::MAX, context)),
            Some((slab, max_rows)) => return Ok(start_dump(DumpFormat::Items, 1 << slab, max_rows, context)),
        },
        [b"stats", b"cachedump", ..] => "CLIENT_ERROR bad command line",
        [b"lru_crawler", action @ (b"metadump" | b"mgdump" | b"crawl"), slabs] => {
            match (slab_mask(slabs), action) {
                (None, _) => "BADCLASS invalid class id",
                // Expired items are always being reclaimed.
                (_, b"crawl") => "OK",
                (Some(slabs), b"mgdump") => {
                    return Ok(start_dump(DumpFormat::Gets, slabs, usize::MAX, context));
                }
                (Some(slabs), _) => return Ok(start_dump(DumpFormat::Metadata, slabs, usize::MAX, context)),
            }
        }
        [b"slabs", b"automove", level, ..] if unsigned::<u32>(level).is_none() => BAD_FORMAT,
        // Accepted and ignored: they tune memcached internals that forecached lacks.
        [b"lru_crawler", b"enable" | b"disable"]
        | [b"lru_crawler", b"sleep" | b"tocrawl", _]
        | [b"slabs", b"automove" | b"reassign", _, ..]
        | [b"lru", b"tune" | b"mode" | b"temp_ttl", _, ..] => "OK",
        [b"extstore", ref words @ ..] => return Ok(set_extstore_option(words, context)),
        [b"stats"] => stats(b"", context),
        [b"stats", group, ..] => stats(group, context),
        _ => "ERROR",
    };
    Ok(reply.into())
}

/// Parses a list of slab ids into a bit mask.
fn slab_mask(list: &[u8]) -> Option<u64> {
    if matches!(list, b"all" | b"hash") {
        return Some(u64::MAX);
    }
    let slabs = list
        .split(|&byte| byte == b',')
        .map(|slab| unsigned::<u32>(slab).filter(|slab| (1..64).contains(slab)));
    slabs.map(|slab| Some(1 << slab?)).try_fold(0, |set, slab: Option<u64>| Some(set | slab?))
}

fn start_dump(format: DumpFormat, slabs: u64, max_rows: usize, context: &mut Context) -> Outcome {
    context.output.dump = Some(Box::new(Dump::new(format, slabs, max_rows)));
    Outcome::Dumping
}

fn start_watching(names: &[&[u8]], context: &mut Context) -> &'static str {
    let Some(topics) = Topics::parse(names) else { return "ERROR" };
    context.output.watch = context.handle.store().watchers.subscribe(topics);
    if context.output.watch.is_some() { "OK" } else { "WATCHER_TOO_MANY log watcher limit reached" }
}

fn set_extstore_option(words: &[&[u8]], context: &mut Context) -> Outcome {
    let words: Vec<_> = words.iter().map(|word| str::from_utf8(word).unwrap_or_default()).collect();
    match words.split_first().and_then(|(name, values)| context.host().set_extstore_option(name, values)) {
        Some(true) => "OK".into(),
        Some(false) => Outcome::Done("but it tunes what forecached does not have".into()),
        None => "ERROR".into(),
    }
}

fn flush(delay: &[u8], context: &mut Context) -> Result<&'static str, Blocked> {
    exptime(delay).map_or(Ok(BAD_EXPTIME), |delay| context.handle.flush(delay).map(|()| "OK"))
}

fn set_memory_limit(mebibytes: &[u8], context: &Context) -> String {
    let too_small = |min: usize| format!("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than {min}m");
    match unsigned::<usize>(mebibytes) {
        None => "ERROR".into(),
        Some(..8) => too_small(8),
        Some(1_000_000_001..) => "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes".into(),
        Some(mebibytes) => match context.handle.store().set_memory_limit(mebibytes.saturating_mul(1 << 20)) {
            Ok(()) => "OK".into(),
            Err(min) => too_small(min.div_ceil(1 << 20)),
        },
    }
}

fn stats(group: &[u8], context: &mut Context) -> &'static str {
    let Some(stats) = context.host().stats(group) else { return "ERROR" };
    for (name, value) in stats {
        context.output.put(format!("STAT {name} {value}\r\n").as_bytes());
    }
    "END"
}
