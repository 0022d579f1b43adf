//! SIMD comparison of sixteen bytes.
#![allow(unsafe_code)]

/// A bit for each byte that is at most `limit` once `flip` is XORed in.
#[inline(always)]
pub fn at_most(bytes: &[u8; 16], flip: u8, limit: u8) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("sse2") {
        // SAFETY: the processor has SSE2.
        return unsafe { with_sse2(bytes, flip, limit) };
    }
    portable(bytes, flip, limit)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "sse2")]
#[inline]
fn with_sse2(bytes: &[u8; 16], flip: u8, limit: u8) -> u32 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_min_epu8, _mm_movemask_epi8, _mm_set1_epi8, _mm_xor_si128};
    let flipped = _mm_xor_si128(bytemuck::cast(*bytes), _mm_set1_epi8(flip.cast_signed()));
    let capped = _mm_min_epu8(flipped, _mm_set1_epi8(limit.cast_signed()));
    _mm_movemask_epi8(_mm_cmpeq_epi8(capped, flipped)).cast_unsigned()
}

/// SWAR, eight bytes at a time. `limit` must be under 128.
#[inline(always)]
fn portable(bytes: &[u8; 16], flip: u8, limit: u8) -> u32 {
    const ONES: u64 = u64::MAX / 0xff;
    let [low, high] = bytemuck::cast::<_, [u64; 2]>(*bytes).map(|word| {
        let flipped = u64::from_le(word) ^ (ONES * u64::from(flip));
        let top_bits =
            !(((flipped & (ONES * 0x7f)) + ONES * u64::from(0x7f - limit)) | flipped) & (ONES << 7);
        // The product gathers the eight bits in its last byte.
        (top_bits.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u32
    });
    low | high << 8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_agree_with_a_plain_comparison() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut byte = || [0, 1, 2, 0x1f, 0x20, 0x21, 0x7f, 0x80, 0x81, 0xa0, 0xff][random.usize(..11)];
        for _ in 0..5000 {
            let (bytes, flip, limit) = (std::array::from_fn(|_| byte()), byte(), byte() % 128);
            let plain: u32 = (0..16).map(|lane| u32::from(bytes[lane] ^ flip <= limit) << lane).sum();
            assert_eq!([at_most(&bytes, flip, limit), portable(&bytes, flip, limit)], [plain; 2]);
        }
    }
}
