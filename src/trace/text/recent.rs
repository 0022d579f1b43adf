//! Remembers a field for recent keys, for the rows that leave it out.

const SLOTS: usize = 1 << 20;

/// A direct-mapped table of (fingerprint, value). It takes no memory until a value is stored.
#[derive(Default)]
pub struct Recent(Vec<(u32, u32)>);

impl Recent {
    /// A `value` of 0 stands for none.
    pub fn set(&mut self, key: &[u8], value: u32) {
        if self.0.is_empty() {
            if value == 0 {
                return;
            }
            self.0 = vec![(0, 0); SLOTS];
        }
        let (slot, fingerprint) = locate(key);
        self.0[slot] = (fingerprint, value);
    }

    /// 0 if the key has no value, or is forgotten.
    pub fn get(&self, key: &[u8]) -> u32 {
        if self.0.is_empty() {
            return 0;
        }
        let (slot, fingerprint) = locate(key);
        if self.0[slot].0 == fingerprint { self.0[slot].1 } else { 0 }
    }
}

fn locate(key: &[u8]) -> (usize, u32) {
    let hash = xxhash_rust::xxh3::xxh3_64(key);
    (hash as usize % SLOTS, (hash >> 32) as u32)
}
