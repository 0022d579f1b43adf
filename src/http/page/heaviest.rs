//! The keys and the clients that take the most. They are named only to those who may see keys.

use super::ROWS;
use crate::html::{bar, bytes, key, note, table};
use crate::insight::HeavyHitters;
use crate::store::{Seconds, Store};

#[derive(Clone, Copy)]
pub struct Heaviest {
    pub shows_keys: bool,
    pub now: Seconds,
}

impl Heaviest {
    pub fn by_requests(self, keys: &mut HeavyHitters) -> String {
        let rows =
            keys.heaviest(ROWS, self.now).into_iter().map(|hot| [self.name(&hot.name), bar(hot.share)]);
        self.table(["key", "of recent requests"], rows.collect())
    }

    /// `kind` is what the names are of.
    pub fn by_bytes(self, kind: &str, names: &mut HeavyHitters) -> String {
        let heaviest = names.heaviest(ROWS, self.now).into_iter();
        let rows = heaviest.map(|heavy| [self.name(&heavy.name), bytes(heavy.per_second), bar(heavy.share)]);
        self.table([kind, "each second", "of recent bytes"], rows.collect())
    }

    pub fn by_memory(self, store: &Store) -> String {
        let largest = store.largest(ROWS).into_iter();
        let rows =
            largest.map(|item| [self.name(&item.key), bytes(item.len as f64), bytes(item.memory as f64)]);
        self.table(["key", "value", "memory"], rows.collect())
    }

    fn name(self, name: &[u8]) -> String {
        if self.shows_keys { key(name) } else { "hidden".into() }
    }

    fn table<const N: usize>(self, header: [&str; N], rows: Vec<[String; N]>) -> String {
        match (rows.is_empty(), self.shows_keys) {
            (true, _) => note("None stands out."),
            (false, true) => table(header, rows),
            (false, false) => table(header, rows) + &note("<code>--http-keys</code> shows the names."),
        }
    }
}
