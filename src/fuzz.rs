//! Entry points for the targets in fuzz/, left out of normal builds. None may panic on any input.

use clap::ValueEnum;

use crate::family::{Families, RetentionRules};
use crate::learn::Runtime;
use crate::policy::{POLICIES, Settings, Setup};
use crate::protocol::harness::run_session;
use crate::store::snapshot::{self, Blocks};
use crate::store::{Features, Limits, Store};
use crate::trace::{Format, Source};

/// A counter that is too long to stay in memory, and does not compress.
const VALUE: &[u8; 70] = b"10 abcdefghijklmnopqrstuvwxyz-ABCDEFGHIJKLMNOPQRSTUVWXYZ_0123456789+/=";

/// The prelude stores the key `k`, which is then on flash. The input's length seeds how it is split across reads.
fn run_protocol(prelude: &[u8], input: &[u8]) {
    let mut random = fastrand::Rng::with_seed(input.len() as u64);
    let max_len = [8, 200, usize::MAX][input.len() % 3];
    let mut first = Some(prelude.len());
    run_session(&[prelude, input].concat(), || first.take().unwrap_or_else(|| random.usize(1..max_len)));
}

pub fn text(input: &[u8]) {
    run_protocol(&[b"set k 0 0 70\r\n", &VALUE[..], b"\r\n"].concat(), input);
}

/// Every line that starts with a letter is made a meta command.
pub fn meta(input: &[u8]) {
    let lines = input.split_inclusive(|&byte| byte == b'\n');
    let lines = lines.flat_map(|line| [&b"m"[..usize::from(line[0].is_ascii_alphabetic())], line]);
    run_protocol(&[b"ms k 70 T60\r\n", &VALUE[..], b"\r\n"].concat(), &lines.collect::<Vec<_>>().concat());
}

pub fn binary(input: &[u8]) {
    let set = [&[0x80, 0x01, 0, 1, 8, 0, 0, 0, 0, 0, 0, 79][..], &[0; 20], b"k", VALUE, b"\x80"];
    run_protocol(&set.concat(), input);
}

/// The first byte picks a format, or none.
pub fn trace(input: &[u8]) {
    let Some((&choice, bytes)) = input.split_first() else { return };
    if let Ok(trace) =
        Source::open_bytes(bytes.to_vec(), Format::value_variants().get(usize::from(choice)).copied())
    {
        trace.take(2000).flatten().for_each(|request| assert!(request.size > 0));
    }
}

pub fn record(input: &[u8]) {
    crate::store::flash::fuzz_records(input);
}

/// The first byte picks a policy. The rest is loaded as a raw file, and again as blocks separated by
/// `~~`, which get valid checksums so that the fuzzer reaches the block parser.
pub fn snapshot(input: &[u8]) {
    let Some((&choice, bytes)) = input.split_first() else { return };
    let cheap: Vec<_> = POLICIES.iter().filter(|spec| !spec.is_costly).collect();
    let (spec, runtime) = (cheap[usize::from(choice) % cheap.len()], Runtime::inline());
    let factory = (spec.start)(&Setup { settings: &Settings::default(), shards: 1, runtime: &runtime })
        .expect("the defaults are valid");
    let (store, _) = Store::new(
        Limits { memory: 1 << 20, item_size: 1 << 18, evict: true, cas: true, threads: 1 },
        1,
        factory,
        Families::inline(RetentionRules::default()),
        Features::default(),
    );
    let (mut framed, mut start) = (Vec::new(), 0);
    let mut blocks = Blocks::create(&mut framed).expect("a vector takes any write");
    for end in memchr::memmem::find_iter(bytes, b"~~").chain([bytes.len()]) {
        blocks.write(&bytes[start..end]).expect("a vector takes any write");
        start = end + 2;
    }
    for file in [bytes, &framed] {
        match snapshot::load(&store, 1, spec.name.into(), file) {
            Ok(loaded) => _ = runtime.import_model(&loaded.learned.model),
            Err(_) => assert_eq!(store.usage().items, 0),
        }
        store.check();
        store.check_policy();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Add any input that broke a target to its seeds, as a regression test.
    #[test]
    fn seeds_pass_intact_and_mutated() {
        let targets = [
            ("text", text as fn(&[u8])),
            ("meta", meta),
            ("binary", binary),
            ("trace", trace),
            ("record", record),
            ("snapshot", snapshot),
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for (name, target) in targets {
            let seeds =
                std::fs::read_dir(format!("{}/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
            let mut seeds: Vec<_> = seeds.map(|seed| std::fs::read(seed.unwrap().path()).unwrap()).collect();
            seeds.sort();
            for seed in seeds {
                target(&seed);
                for _ in 0..300 {
                    let mut damaged = seed.clone();
                    damaged[random.usize(..seed.len())] = random.u8(..);
                    target(&damaged);
                }
            }
        }
    }
}
