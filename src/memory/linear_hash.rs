//! Addresses for a table that grows and shrinks one bucket at a time, and so never pauses to rehash
//! (Litwin's linear hashing).

/// The bucket of `hash`. `buckets` must be at least one.
#[inline]
pub fn bucket(hash: u32, buckets: usize) -> usize {
    let mask = usize::MAX >> (buckets | 1).leading_zeros();
    let wide = hash as usize & mask;
    std::hint::select_unpredictable(wide < buckets, wide, wide & mask >> 1)
}

/// The bucket that is split to create `bucket`.
pub fn parent(bucket: usize) -> usize {
    bucket - (1 << bucket.ilog2())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_bucket_takes_keys_from_its_parent_alone() {
        for buckets in 1..70 {
            for hash in 0..256 {
                let (before, after) = (bucket(hash, buckets), bucket(hash, buckets + 1));
                assert!(before == after || (before, after) == (parent(buckets), buckets));
            }
        }
    }
}
