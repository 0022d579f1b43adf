//! Which commands are logged: those that change the server or many items, and those that show keys.

use super::tokens::Tokens;
use crate::protocol::Context;

const LOGGED: [&str; 15] = [
    "cache_memlimit",
    "count_matching",
    "delete_matching",
    "extstore",
    "flush_all",
    "lru",
    "lru_crawler",
    "refresh_certs",
    "shutdown",
    "slabs",
    "stats cachedump",
    "stats detail",
    "stats reset",
    "verbosity",
    "watch",
];

/// Does nothing for any other command. `line` has its end.
#[cold]
pub fn log_line(line: &[u8], outcome: &str, context: &mut Context) {
    log_words(&Tokens::new(line).collect::<Vec<_>>(), outcome, context);
}

#[cold]
pub fn log_words(words: &[&[u8]], outcome: &str, context: &mut Context) {
    let is_named =
        |name: &&str| name.split(' ').enumerate().all(|(at, word)| words.get(at) == Some(&word.as_bytes()));
    if let Some(name) = LOGGED.into_iter().find(is_named) {
        let client = context.handle.client_id();
        context.host().log_command(client, name, &words.join(&b' '), outcome);
    }
}
