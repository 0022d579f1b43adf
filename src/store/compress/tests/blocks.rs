//! The decoder, against liblz4's encoders and against LZ4's definition.

use super::*;
use crate::store::compress::decode::{SLACK, decode};

/// A byte at a time, as the format defines it.
fn decode_slowly(block: &[u8], dictionary: &[u8]) -> Option<Vec<u8>> {
    let (mut bytes, mut window) = (block.iter().copied(), dictionary.to_vec());
    let take_len = |bytes: &mut dyn Iterator<Item = u8>, in_token: u8| {
        let (mut len, mut goes_on) = (usize::from(in_token), in_token == 15);
        while goes_on {
            let byte = bytes.next()?;
            (len, goes_on) = (len + usize::from(byte), byte == 255);
        }
        Some(len)
    };
    loop {
        let token = bytes.next()?;
        for _ in 0..take_len(&mut bytes, token >> 4)? {
            window.push(bytes.next()?);
        }
        let Some(low) = bytes.next() else { return Some(window.split_off(dictionary.len())) };
        let offset = usize::from(u16::from_le_bytes([low, bytes.next()?]));
        for _ in 0..take_len(&mut bytes, token & 15)? + 4 {
            window.push(*window.get(window.len().checked_sub(offset)?)?);
        }
    }
}

/// Literals, and matches of any length and distance, which may overlap themselves or start in the dictionary.
fn repetitive(random: &mut Rng, dictionary: &[u8], len: usize) -> Vec<u8> {
    let mut window = dictionary.to_vec();
    while window.len() < dictionary.len() + len {
        let mut any = |bits: u32| 1 + random.usize(..) % (1 << random.u32(..bits));
        let (literals, offset, matched) = (any(10), any(17), any(10));
        window.extend(noise(random.u64(..), literals));
        let offset = offset.min(window.len());
        (0..matched).for_each(|_| window.push(window[window.len() - offset]));
    }
    window[dictionary.len()..][..len].to_vec()
}

#[test]
fn it_agrees_with_the_definition_on_whole_and_damaged_blocks() {
    let (mut random, mut still_valid) = (Rng::with_seed(1), 0);
    for round in 0..400 {
        let dictionary = Dictionary::unnumbered(noise(round, [0, 10, 70, 3000, 65_536][round as usize % 5]));
        let encoder = Encoder::new(dictionary.clone(), [Effort::Quick, Effort::Normal][round as usize % 2]);
        let (dictionary, len) = (dictionary.bytes(), 1 + random.usize(..) % (1 << random.u32(..15)));
        let (plain, mut block) = (repetitive(&mut random, dictionary, len), Vec::new());
        encoder.encode(&plain, &mut block);
        let decoded = |block: &[u8], room: usize| {
            let mut output = vec![0xaa; room];
            decode(block, dictionary, &mut output).map(|len| output[..len].to_vec())
        };
        assert!(
            [len, len + 1, len + SLACK].iter().all(|&room| decoded(&block, room).as_ref() == Some(&plain))
        );
        assert_eq!(decoded(&block, len - 1), None);
        for _ in 0..20 {
            let mut damaged = block.clone();
            damaged[random.usize(..block.len())] = [0, 15, 255, random.u8(..)][random.usize(..4)];
            damaged.truncate(random.usize(..4 * block.len()));
            let expected = decode_slowly(&damaged, dictionary).filter(|plain| plain.len() <= len + SLACK);
            assert_eq!(decoded(&damaged, len + SLACK), expected);
            still_valid += usize::from(expected.is_some());
        }
    }
    assert!((1000..7000).contains(&still_valid), "{still_valid}");
}
