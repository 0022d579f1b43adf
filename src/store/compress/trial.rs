//! How well some values would compress that the store does not hold.

use super::codec::{self, Effort, Encoder};
use super::dictionary::MAX_DICTIONARY_LEN;
use super::trainer::{MAX_SAMPLE_LEN, SAMPLES_PER_DICTIONARY, SEGMENT_LENS};
use super::{Dictionary, format};
use crate::store::value::OwnedValue;

/// The bytes in which the `tested` values would be stored, with a dictionary that is trained on others.
pub fn stored_len_after_training(training: &[&[u8]], tested: &[&[u8]]) -> usize {
    let starts: Vec<_> = training.iter().map(|value| &value[..value.len().min(MAX_SAMPLE_LEN)]).collect();
    let (bytes, lens): (_, Vec<_>) = (starts.concat(), starts.iter().map(|start| start.len()).collect());
    let max_len = MAX_DICTIONARY_LEN.min(bytes.len() / SAMPLES_PER_DICTIONARY);
    let stored_len = |encoder: &Encoder| {
        let len_of = |&value: &&[u8]| {
            let plain = OwnedValue::new(value.len(), [value].into_iter());
            format::encode(plain.value(), encoder).unwrap_or(plain).value().len()
        };
        tested.iter().map(len_of).sum()
    };
    let trained = SEGMENT_LENS.into_iter().filter_map(|len| codec::train(&bytes, &lens, max_len, len));
    let lens = trained.map(|bytes| stored_len(&Encoder::new(Dictionary::unnumbered(bytes), Effort::Normal)));
    lens.fold(stored_len(Encoder::untrained()), usize::min)
}
