//! The learner's thread: low in priority, and held to a share of one core.

use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use nix::time::ClockId;

/// Under load the thread polls. If it blocked, a request would pay for the wake-up.
const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// The depth of the token bucket that enforces the CPU budget.
const MAX_BURST: Duration = Duration::from_millis(250);
/// The thread yields after each job, until it has had a backlog for this long.
const YIELD_WINDOW: Duration = Duration::from_millis(10);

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
        lower_priority();
        Self { share, paid_until: Instant::now(), spent: cpu_time() }
    }

    /// How long the thread must sleep for the work that it has done.
    pub fn debt(&mut self) -> Option<Duration> {
        let (now, total) = (Instant::now(), cpu_time());
        self.paid_until = self.paid_until.max(now.checked_sub(MAX_BURST).unwrap_or(now));
        self.paid_until +=
            total.saturating_sub(std::mem::replace(&mut self.spent, total)).div_f64(self.share);
        (self.paid_until > now + POLL_INTERVAL).then(|| self.paid_until - now)
    }
}

/// Calls `work` on each job until the sender is dropped. While `work` returns true it has training to do,
/// and is also called with no job.
pub fn spawn<J: Send + 'static>(
    name: &str,
    jobs: Receiver<J>,
    cpu_budget: f64,
    mut work: impl FnMut(Option<J>) -> bool + Send + 'static,
) -> std::io::Result<()> {
    let run = move || {
        let mut budget = CpuBudget::for_this_thread(cpu_budget);
        let (mut is_busy, mut consecutive, mut last_idle) = (false, 0, Instant::now());
        loop {
            let job = match is_busy {
                true if consecutive >= MAX_CONSECUTIVE_JOBS => None,
                true => jobs.try_recv().ok(),
                false => next(&jobs, &mut last_idle),
            };
            if job.is_none() && !is_busy {
                return;
            }
            consecutive = if job.is_some() { consecutive + 1 } else { 0 };
            is_busy = work(job);
            if let Some(debt) = budget.debt() {
                std::thread::sleep(debt);
            } else if last_idle.elapsed() < YIELD_WINDOW {
                std::thread::yield_now();
            }
        }
    };
    std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
}

fn next<J>(jobs: &Receiver<J>, last_idle: &mut Instant) -> Option<J> {
    match jobs.try_recv() {
        Err(TryRecvError::Empty) => {
            std::thread::sleep(POLL_INTERVAL);
            let job = jobs.recv().ok();
            *last_idle = Instant::now();
            job
        }
        received => received.ok(),
    }
}

/// The CPU time that the calling thread has used.
pub fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}

/// Only Linux has per-thread priorities. A `SCHED_BATCH` thread does not preempt others when it wakes.
#[allow(unsafe_code)]
fn lower_priority() {
    #[cfg(target_os = "linux")]
    // SAFETY: zeros are a valid `sched_param`, and the calls change only this thread's scheduling.
    unsafe {
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_BATCH, &std::mem::zeroed());
        libc::nice(5);
    }
}
