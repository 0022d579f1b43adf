//! The threads of a save or a restore. They divide the shards, while the caller reads or writes the file.

use rayon::{ThreadPool, ThreadPoolBuilder};

/// More parts than threads, so that one which the system delays holds up little.
const PARTS_PER_THREAD: usize = 4;

/// Without threads, the caller does all the work, in a fixed order.
pub struct Pool(Option<ThreadPool>);

impl Pool {
    pub fn new(threads: usize, shards: usize) -> Self {
        let threads = threads.min(shards).min(std::thread::available_parallelism().map_or(1, usize::from));
        let builder = ThreadPoolBuilder::new().num_threads(threads).thread_name(|_| "snapshot".into());
        Self((threads > 1).then(|| builder.build().ok()).flatten())
    }

    pub fn threads(&self) -> usize {
        self.0.as_ref().map_or(1, ThreadPool::current_num_threads)
    }

    /// How many of `shards` make one part.
    pub fn part_len(&self, shards: usize) -> usize {
        if self.0.is_some() { shards.div_ceil(PARTS_PER_THREAD * self.threads()) } else { shards }
    }

    /// Runs `work` on each part, and `meanwhile` on this thread.
    pub fn run<P: Send, R>(
        &self,
        parts: impl IntoIterator<Item = P>,
        work: impl Fn(P) + Sync,
        meanwhile: impl FnOnce() -> R,
    ) -> R {
        let Some(pool) = &self.0 else {
            parts.into_iter().for_each(work);
            return meanwhile();
        };
        let work = &work;
        pool.in_place_scope(|scope| {
            parts.into_iter().for_each(|part| scope.spawn(move |_| work(part)));
            meanwhile()
        })
    }
}
