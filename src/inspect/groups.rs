//! Learns the key templates from the sampled rows, and groups those by family.

use std::collections::BTreeMap;

use super::priority_sample::Weighted;
use crate::client::Row;
use crate::family::{Families, RetentionRules};

/// The learner looks at a part of the keys, and finds a rare family only after the common ones.
const PASSES: usize = 3;

/// One family, which shares a dictionary. Two may have one label.
pub struct Group {
    pub label: String,
    /// Any first part of them is a fair sample, with each [`size_band`] in it from the start.
    pub rows: Vec<Weighted<Row>>,
    /// In the rows' order.
    pub values: Vec<Value>,
}

pub struct Value {
    /// Its index in the group's rows.
    pub row: usize,
    pub flags: u32,
    pub bytes: Vec<u8>,
}

impl Group {
    /// Its items' memory in the server.
    pub fn bytes(&self) -> f64 {
        self.rows.iter().map(|row| row.count * row.item.size as f64).sum()
    }
}

/// Sizes within a factor of two. Values of different bands may compress very differently.
pub fn size_band(row: &Row) -> u32 {
    row.size.max(1).ilog2()
}

/// The largest comes first.
pub fn learn(mut rows: Vec<Weighted<Row>>) -> Vec<Group> {
    let (families, mut random) = (Families::inline(RetentionRules::default()), fastrand::Rng::with_seed(0));
    for _ in 0..PASSES {
        random.shuffle(&mut rows);
        let mut classifier = families.classifier();
        rows.iter().for_each(|row| _ = classifier.classify_and_sample(&row.item.key));
        classifier.flush();
    }
    let (mut classifier, mut by_family) = (families.classifier(), BTreeMap::<_, Vec<_>>::new());
    for row in rows {
        by_family.entry(classifier.classify(&row.item.key)).or_default().push(row);
    }
    let mut templates = families.templates().subscribe();
    let templates = templates.get().expect("templates are published at the start");
    let group = |rows: Vec<Weighted<Row>>| Group {
        label: templates.label(&rows[0].item.key).into(),
        rows: interleave_bands(rows),
        values: Vec::new(),
    };
    let mut groups: Vec<_> = by_family.into_values().map(group).collect();
    groups.sort_by_cached_key(|group| std::cmp::Reverse(group.bytes() as u64));
    groups
}

/// Spreads each band's rows evenly over the list.
fn interleave_bands(mut rows: Vec<Weighted<Row>>) -> Vec<Weighted<Row>> {
    rows.sort_by_key(|row| size_band(&row.item));
    let bands = rows.chunk_by(|one, next| size_band(&one.item) == size_band(&next.item));
    let places: Vec<_> =
        bands.flat_map(|band| (0..band.len()).map(|rank| rank as f64 / band.len() as f64)).collect();
    let mut placed: Vec<_> = places.into_iter().zip(rows).collect();
    placed.sort_by(|one, other| one.0.total_cmp(&other.0));
    placed.into_iter().map(|(_, row)| row).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(key: String, size: usize) -> Weighted<Row> {
        Weighted { item: Row::parse(format!("key={key} la=0 size={size}").as_bytes()).unwrap(), count: 1.0 }
    }

    #[test]
    fn a_rare_family_is_found_and_a_rare_size_is_read_early() {
        let pages = (0..20_000).map(|n| row(format!("page:{n}"), if n == 777 { 50_000 } else { 100 }));
        let carts = (0..60).map(|n| row(format!("cart:{n}"), 100));
        let groups = learn(pages.chain(carts).collect());
        let found: Vec<_> = groups.iter().map(|group| (&*group.label, group.rows.len())).collect();
        assert_eq!(found, [("page:*", 20_000), ("cart:*", 60)]);
        assert_eq!(groups[0].rows[1].item.size, 50_000);
    }
}
