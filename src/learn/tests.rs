use std::sync::{Arc, mpsc};

use super::*;

/// Publishes each sample, but fails on 1 and panics on 2.
struct Echo(Arc<Published<u32>>);

impl Learner for Echo {
    type Sample = u32;

    fn learn(&mut self, _: usize, samples: &[u32]) -> anyhow::Result<Progress> {
        anyhow::ensure!(samples[0] != 1, "not a number");
        assert_ne!(samples[0], 2);
        self.0.publish(samples[0]);
        Ok(Progress::Ran)
    }

    fn memory(&self) -> usize {
        4
    }
}

#[test]
fn a_failure_or_a_panic_leaves_the_last_good_model() {
    let (runtime, published) = (Runtime::inline(), Published::new());
    let mut latest = published.subscribe();
    let mut sample_buffer = runtime.start(Echo(published)).unwrap().sample_buffer(0, 1);
    assert_eq!(latest.get(), None);
    [7, 1, 2].into_iter().for_each(|sample| sample_buffer.push(sample));
    assert_eq!(latest.get(), Some(&7));
    sample_buffer.push(8);
    assert_eq!(latest.get(), Some(&8));
    assert_eq!((runtime.counters().runs.get(), runtime.counters().failures.get()), (2, 2));
}

struct Hung(mpsc::Receiver<()>);

impl Learner for Hung {
    type Sample = u32;

    fn learn(&mut self, _: usize, _: &[u32]) -> anyhow::Result<Progress> {
        self.0.recv().ok();
        Ok(Progress::Collected)
    }

    fn memory(&self) -> usize {
        0
    }
}

#[test]
fn a_hung_learner_drops_samples_and_blocks_nobody() {
    let (runtime, (_release, wait)) = (Runtime::background(1.0), mpsc::channel());
    let mut sample_buffer = runtime.start(Hung(wait)).unwrap().sample_buffer(0, 10);
    (0..10_000).for_each(|sample| sample_buffer.push(sample));
    assert!(runtime.counters().dropped_samples.get() > 7_000);
}
