//! The learner's thread: low in priority, and held to a share of one core.

use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use nix::time::ClockId;

/// A shorter debt is not worth a sleep.
const MIN_DEBT: Duration = Duration::from_millis(2);
/// The depth of the token bucket that enforces the CPU budget.
const MAX_BURST: Duration = Duration::from_millis(250);

/// Consecutive jobs before a training step gets a turn.
const MAX_CONSECUTIVE_JOBS: usize = 64;

/// Holds a background thread to a share of one core.
pub struct CpuBudget {
    share: f64,
    paid_until: Instant,
    spent: Duration,
}

impl CpuBudget {
    /// Also lowers the thread's priority.
    pub fn for_this_thread(share: f64) -> Self {
        lower_priority(niceness(share));
        Self { share, paid_until: Instant::now(), spent: cpu_time() }
    }

    /// How long the thread must sleep for the work that it has done.
    pub fn debt(&mut self) -> Option<Duration> {
        let (now, total) = (Instant::now(), cpu_time());
        self.paid_until = self.paid_until.max(now.checked_sub(MAX_BURST).unwrap_or(now));
        self.paid_until +=
            total.saturating_sub(std::mem::replace(&mut self.spent, total)).div_f64(self.share);
        (self.paid_until > now + MIN_DEBT).then(|| self.paid_until - now)
    }
}

/// Calls `work` on each job until the sender is dropped. While `work` returns true it has training to do,
/// and is also called with no job.
pub fn spawn<J: Send + 'static>(
    name: &str,
    jobs: Receiver<J>,
    poll_interval: Duration,
    cpu_budget: f64,
    mut work: impl FnMut(Option<J>) -> bool + Send + 'static,
) -> std::io::Result<()> {
    let run = move || {
        let mut budget = CpuBudget::for_this_thread(cpu_budget);
        let (mut is_busy, mut consecutive) = (false, 0);
        loop {
            let job = match is_busy {
                true if consecutive >= MAX_CONSECUTIVE_JOBS => None,
                true => jobs.try_recv().ok(),
                false => next(&jobs, poll_interval),
            };
            if job.is_none() && !is_busy {
                return;
            }
            consecutive = if job.is_some() { consecutive + 1 } else { 0 };
            is_busy = work(job);
            budget.debt().map_or_else(crate::time::yield_now, std::thread::sleep);
        }
    };
    std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
}

fn next<J>(jobs: &Receiver<J>, poll_interval: Duration) -> Option<J> {
    match jobs.try_recv() {
        Err(TryRecvError::Empty) => {
            std::thread::sleep(poll_interval);
            jobs.recv().ok()
        }
        received => received.ok(),
    }
}

/// The CPU time that the calling thread has used.
pub fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}

/// The most at which a thread still gets its `share` of a core beside an ordinary busy one. Each level weighs 1.25
/// times less. Beyond a few levels, a thread that is preempted while it holds a lock would be away too long.
fn niceness(share: f64) -> i32 {
    ((1.0 - share) / share).log(1.25).clamp(0.0, 5.0) as i32
}

/// Only Linux has per-thread priorities. A `SCHED_BATCH` thread does not preempt others when it wakes.
#[allow(unsafe_code)]
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
fn lower_priority(niceness: i32) {
    #[cfg(target_os = "linux")]
    // SAFETY: zeros are a valid `sched_param`, and the calls change only this thread's scheduling.
    unsafe {
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_BATCH, &std::mem::zeroed());
        libc::nice(niceness);
    }
}
