//! Finds the families whose clients deflate their values, and measures what they would take if the server compressed
//! them instead. A dictionary can beat deflate on small values, and seldom does on large ones.

use std::collections::BTreeMap;
use std::io::Read;

use flate2::bufread::{GzDecoder, ZlibDecoder};

use crate::store::compress;
use crate::store::{Seconds, Store};

const MAX_SAMPLE_BYTES: usize = 2 << 20;
/// Clients may put a length or their own serialisation first.
const MAX_HEADER_LEN: usize = 64;
const MIN_VALUES: usize = 100;
/// One value in this many is kept out of training, to be measured.
const TESTED: usize = 5;

/// Lengths of the same values.
#[derive(Clone, Copy)]
pub struct Trial {
    pub plain: usize,
    pub by_client: usize,
    pub by_server: usize,
}

/// By family.
pub type Trials = BTreeMap<String, Trial>;

/// The last trials, and the families that they were for.
#[derive(Default)]
pub struct Schedule {
    pub started: Option<Seconds>,
    pub labels: Vec<String>,
    pub results: Trials,
}

/// `None` unless nearly all of the family's values are deflated. It takes some tenths of a second.
pub fn measure(store: &Store, label: &str) -> Option<Trial> {
    let templates = store.families.templates().get()?;
    let (mut values, mut plain_bytes, mut others) = (Vec::new(), 0, 0);
    for value in store.random_values(|key| templates.label(key) == label) {
        match inflate(&value, MAX_SAMPLE_BYTES / MIN_VALUES) {
            Some(plain) => {
                plain_bytes += plain.len();
                values.push((plain, value.len()));
            }
            None => others += 1,
        }
        if plain_bytes > MAX_SAMPLE_BYTES || others > MIN_VALUES + values.len() {
            break;
        }
    }
    if values.len() < MIN_VALUES.max(4 * others) {
        return None;
    }
    let trained = values.len() - values.len() / TESTED;
    let plain: Vec<_> = values.iter().map(|(plain, _)| &plain[..]).collect();
    let stored_lens = compress::Trial::new(store.memory_limit()).compress(&plain, trained).stored_lens;
    Some(Trial {
        plain: plain[trained..].iter().map(|value| value.len()).sum(),
        by_client: values[trained..].iter().map(|(_, len)| len).sum(),
        by_server: stored_lens[trained..].iter().sum(),
    })
}

/// For zlib and gzip, which have checksums. The bytes before the stream are kept.
fn inflate(value: &[u8], max_len: usize) -> Option<Vec<u8>> {
    (0..value.len().min(MAX_HEADER_LEN)).find_map(|start| {
        let (header, stream) = value.split_at(start);
        let decoder: Box<dyn Read> = match stream {
            [0x78, ..] => Box::new(ZlibDecoder::new(stream)),
            [0x1f, 0x8b, ..] => Box::new(GzDecoder::new(stream)),
            _ => return None,
        };
        let mut plain = header.to_vec();
        let len = decoder.take(max_len as u64).read_to_end(&mut plain).ok()?;
        (1..max_len).contains(&len).then_some(plain)
    })
}
