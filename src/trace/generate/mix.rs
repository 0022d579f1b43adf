//! Random mixtures of loops, scans, bursts, and static or drifting popularity. The seed picks the mixture.

use fastrand::Rng;

use super::zipf::Zipf;
use super::{Event, Parameters, Workload};

const STREAMS: usize = 4;

/// Each stream's keys lie in a range of this size.
const KEY_BITS: u32 = 40;

enum Pattern {
    Popular(Zipf),
    /// The ranks move to new keys, one in this many requests.
    Drifting(Zipf, u64),
    Loop(u64),
    Scan,
    /// Each key is requested a few times within this many later ones, and then never again.
    Bursts {
        repeats: u64,
        window: u64,
    },
}

struct Stream {
    pattern: Pattern,
    weight: f64,
    first_key: u64,
    step: u64,
}

impl Stream {
    fn draw(keys: u64, random: &mut Rng) -> Self {
        // From 1/128 of the keys to all of them, evenly on a log scale.
        let span = ((keys as f64 / 128f64.powf(random.f64())) as u64).max(1);
        let popularity = Zipf::new(keys, 0.6 + 0.6 * random.f64());
        let pattern = match random.u8(..6) {
            0 => Pattern::Popular(popularity),
            1 => Pattern::Drifting(popularity, 1 << random.u32(3..9)),
            2 | 3 => Pattern::Loop(span),
            4 if random.bool() => Pattern::Scan,
            _ => Pattern::Bursts { repeats: random.u64(2..10), window: span.div_ceil(8) },
        };
        Self { pattern, weight: random.f64().powi(2) + 0.02, first_key: random.u64(..) << KEY_BITS, step: 0 }
    }

    fn next(&mut self, random: &mut Rng) -> u64 {
        self.step += 1;
        self.first_key.wrapping_add(match self.pattern {
            Pattern::Popular(ref popularity) => popularity.sample(random),
            Pattern::Drifting(ref popularity, pace) => {
                (self.step / pace).wrapping_sub(popularity.sample(random))
            }
            Pattern::Loop(keys) => self.step % keys,
            Pattern::Scan => self.step,
            Pattern::Bursts { repeats, window } => self.step / repeats + random.u64(..window),
        })
    }
}

/// Four streams take turns in runs of random length. In each phase, one of them is replaced.
pub fn mix(&Parameters { keys, length, .. }: &Parameters) -> Workload {
    let (mut streams, mut current, mut run_length) = (Vec::<Stream>::new(), 0, 1);
    Box::new(move |step, random| {
        if step % length == 0 {
            streams.drain(..streams.len().min(1));
            streams.resize_with(STREAMS, || Stream::draw(keys, random));
            run_length = 1 << random.u32(..12);
        }
        if random.u32(..run_length) == 0 {
            let mut left = random.f64() * streams.iter().map(|stream| stream.weight).sum::<f64>();
            let is_chosen = |stream: &Stream| {
                left -= stream.weight;
                left < 0.0
            };
            current = streams.iter().position(is_chosen).unwrap_or(0);
        }
        Event::read_of(streams[current].next(random))
    })
}
