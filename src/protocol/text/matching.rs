//! `delete_matching` and `count_matching`.

use super::admin::Outcome;
use super::audit;
use crate::family::KeyPatterns;
use crate::protocol::Context;
use crate::store::{Blocked, OnMatch};

/// `words` are the whole command.
pub fn execute(on_match: OnMatch, words: &[&[u8]], context: &mut Context) -> Result<Outcome, Blocked> {
    let [_, pattern] = words else { return Ok("CLIENT_ERROR give one key pattern".into()) };
    let pattern = match KeyPatterns::from_word(pattern) {
        Ok(pattern) => pattern,
        Err(error) => return Ok(format!("CLIENT_ERROR {error}").into()),
    };
    let is_new = !context.handle.is_scanning();
    let matches = context.handle.scan(pattern, on_match).inspect_err(|_| {
        // It may never end, and yet have deleted some.
        if is_new && on_match == OnMatch::Delete {
            audit::log_words(words, "started", context);
        }
    })?;
    if on_match == OnMatch::Count {
        return Ok(format!("COUNT {matches}").into());
    }
    let warnings = context.handle.store().warm_up.unpurged_sources().map(|source| {
        format!(
            ". {} still holds such items: flush it before a rollback, or a start that warms up from it",
            source.name
        )
    });
    Ok(Outcome::Done(format!("{matches} items deleted{}", warnings.collect::<String>())))
}
