//! Admin commands: those that take no key.

use super::errors::{BAD_EXPTIME, BAD_FORMAT};
use super::tokens::{Tokens, exptime, unsigned};
use crate::protocol::dump::{Dump, DumpFormat};
use crate::protocol::{Context, Flow, MEMCACHED_VERSION, detail};
use crate::store::Blocked;
use crate::store::watch::Topics;

#[cold]
pub fn execute(line: &[u8], context: &mut Context) -> Result<Flow, Blocked> {
    let mut tokens: Vec<&[u8]> = Tokens::new(line).collect();
    let takes_noreply = matches!(
        tokens.first(),
        Some(&(b"flush_all" | b"verbosity" | b"cache_memlimit" | b"slabs" | b"lru" | b"lru_crawler"))
    );
    let noreply = takes_noreply && tokens.pop_if(|token| *token == b"noreply").is_some();
    let permissions = context.host.permissions();
    let reply = match tokens[..] {
        [b"quit", ..] => return Ok(Flow::Close),
        // Blocks cross-protocol attacks: a web page can make a browser send commands in an HTTP body.
        [_, .., last] if last.starts_with(b"HTTP/") => {
            context.output.is_failure = true;
            return Ok(Flow::Close);
        }
        [b"version", ..] => &format!("VERSION {MEMCACHED_VERSION}"),
        [b"flush_all", ..] if !permissions.flush => "CLIENT_ERROR flush_all not allowed",
        [b"flush_all"] => flush(b"0", context)?,
        [b"flush_all", delay] | [b"flush_all", delay, _] => flush(delay, context)?,
        [b"verbosity", level] | [b"verbosity", level, _] => unsigned(level).map_or(BAD_FORMAT, |level| {
            context.host().set_verbosity(level);
            "OK"
        }),
        [b"cache_memlimit", mebibytes] | [b"cache_memlimit", mebibytes, _] => {
            &set_memory_limit(mebibytes, context)
        }
        [b"shutdown", ..] if !permissions.shutdown => "SERVER_ERROR: shutdown not enabled",
        [b"shutdown"] | [b"shutdown", b"graceful"] => {
            context.host().shut_down();
            return Ok(Flow::Close);
        }
        [b"shutdown", ..] => "CLIENT_ERROR invalid shutdown mode",
        [b"refresh_certs"] => &match context.host().refresh_certificates() {
            Ok(()) => "OK".into(),
            Err(error) => format!("SERVER_ERROR {error:#}").replace(['\r', '\n'], " "),
        },
        [b"watch", ..] if !permissions.watch => "CLIENT_ERROR watch commands not allowed",
        [b"watch", ref names @ ..] => start_watching(names, context),
        [b"stats", b"reset", ..] => {
            context.host().reset_stats();
            "RESET"
        }
        [b"stats", b"detail" | b"cachedump", ..] | [b"lru_crawler", b"metadump" | b"mgdump", _]
            if !permissions.dumps =>
        {
            &match tokens[1] {
                b"metadump" => "ERROR metadump not allowed".into(),
                b"mgdump" => "ERROR key dump not allowed".into(),
                group => format!("CLIENT_ERROR stats {} not allowed", group.escape_ascii()),
            }
        }
        [b"stats", b"detail", ref action @ ..] => {
            match detail::run(&action.concat(), context.handle.store()) {
                Some(report) if report.is_empty() => "OK",
                Some(report) => {
                    context.output.put(&report);
                    return Ok(Flow::Continue);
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
        [b"extstore", ref words @ ..] => set_extstore_option(words, context),
        [b"stats"] => stats(b"", context),
        [b"stats", group, ..] => stats(group, context),
        _ => "ERROR",
    };
    if !noreply {
        context.output.put(reply.as_bytes()).put(b"\r\n");
    }
    Ok(Flow::Continue)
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

fn start_dump(format: DumpFormat, slabs: u64, max_rows: usize, context: &mut Context) -> Flow {
    context.output.dump = Some(Box::new(Dump::new(format, slabs, max_rows)));
    Flow::Continue
}

fn start_watching(names: &[&[u8]], context: &mut Context) -> &'static str {
    let Some(topics) = Topics::parse(names) else { return "ERROR" };
    context.output.watch = context.handle.store().watchers.subscribe(topics);
    if context.output.watch.is_some() { "OK" } else { "WATCHER_TOO_MANY log watcher limit reached" }
}

fn set_extstore_option(words: &[&[u8]], context: &mut Context) -> &'static str {
    let words: Vec<_> = words.iter().map(|word| str::from_utf8(word).unwrap_or_default()).collect();
    let is_valid =
        words.split_first().is_some_and(|(name, values)| context.host().set_extstore_option(name, values));
    if is_valid { "OK" } else { "ERROR" }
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
