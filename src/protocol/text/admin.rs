//! The commands that name no key.

use super::BAD_FORMAT;
use super::words::{Words, exptime, unsigned};
use crate::protocol::{Context, Flow, MEMCACHED_VERSION};

#[cold]
pub fn answer(line: &[u8], context: &mut Context) -> Flow {
    let mut words: Vec<&[u8]> = Words::new(line).collect();
    let takes_noreply = matches!(words.first(), Some(&(b"flush_all" | b"verbosity" | b"cache_memlimit")));
    let noreply = takes_noreply && words.pop_if(|word| *word == b"noreply").is_some();
    let reply = match words[..] {
        [b"quit", ..] => return Flow::Close,
        // A web page can make a browser send commands here, behind an HTTP request line.
        [_, .., last] if last.starts_with(b"HTTP/") => return Flow::Close,
        [b"version", ..] => &format!("VERSION {MEMCACHED_VERSION}"),
        [b"flush_all"] => flush(b"0", context),
        [b"flush_all", delay] | [b"flush_all", delay, _] => flush(delay, context),
        [b"verbosity", level] | [b"verbosity", level, _] => unsigned(level).map_or(BAD_FORMAT, |level| {
            context.host().set_verbosity(level);
            "OK"
        }),
        [b"cache_memlimit", mebibytes] | [b"cache_memlimit", mebibytes, _] => {
            &set_memory_limit(mebibytes, context)
        }
        [b"shutdown", ..] => "ERROR: shutdown not enabled",
        [b"stats", b"reset", ..] => {
            context.host().reset_stats();
            "RESET"
        }
        [b"stats"] => stats(b"", context),
        [b"stats", group, ..] => stats(group, context),
        _ => "ERROR",
    };
    if !noreply {
        context.output.put(reply.as_bytes()).put(b"\r\n");
    }
    Flow::Continue
}

fn flush(delay: &[u8], context: &mut Context) -> &'static str {
    let Some(delay) = exptime(delay) else { return "CLIENT_ERROR invalid exptime argument" };
    context.client.flush(delay);
    "OK"
}

fn set_memory_limit(mebibytes: &[u8], context: &Context) -> String {
    let too_small = |least: usize| format!("MEMLIMIT_TOO_SMALL cannot set maxbytes to less than {least}m");
    match unsigned::<usize>(mebibytes) {
        None => "ERROR".into(),
        Some(..8) => too_small(8),
        Some(1_000_000_001..) => "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes".into(),
        Some(mebibytes) => match context.client.store().set_memory_limit(mebibytes.saturating_mul(1 << 20)) {
            Ok(()) => "OK".into(),
            Err(least) => too_small(least.div_ceil(1 << 20)),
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
