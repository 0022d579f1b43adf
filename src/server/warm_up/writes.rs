//! Tells from a source's statistics whether clients still write to it.

use std::collections::BTreeMap;

const CHANGES: [&str; 6] =
    ["cmd_set", "cmd_touch", "cmd_flush", "delete_matching_items", "incr_hits", "decr_hits"];

#[derive(Default)]
pub struct WriteMonitor {
    /// Its changes and its deletes, at the last look.
    last: Option<(u64, u64)>,
    /// The items that this server has deleted there since.
    pub own_deletes: u64,
}

impl WriteMonitor {
    /// How many writes other clients have made since the last call. `None` at the first.
    pub fn count(&mut self, stats: &BTreeMap<String, String>) -> Option<u64> {
        let stat = |name: &str| stats.get(name).and_then(|count| count.parse().ok()).unwrap_or(0);
        let (changes, deletes) =
            (CHANGES.map(stat).into_iter().fold(0, u64::wrapping_add), stat("delete_hits"));
        let own_deletes = std::mem::take(&mut self.own_deletes);
        let (last_changes, last_deletes) = self.last.replace((changes, deletes))?;
        // After `stats reset`, or a restart, there may have been any number.
        let others_deletes = deletes.saturating_sub(last_deletes).saturating_sub(own_deletes);
        Some(changes.abs_diff(last_changes).saturating_add(others_deletes))
    }
}
