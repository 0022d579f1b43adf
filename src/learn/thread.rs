//! The learner's thread: low in priority, and held to a share of one core.

use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use nix::time::ClockId;

/// Under load the thread naps between batches. Blocking would make a request pay to wake it.
const NAP: Duration = Duration::from_millis(2);
/// How much unspent budget can be saved up for a burst.
const SAVINGS: Duration = Duration::from_millis(250);
/// After each job the thread offers its core to a worker, until it has been behind for this long.
const POLITENESS: Duration = Duration::from_millis(10);

/// Jobs in a row, before other work gets a turn.
const MOST_IN_A_ROW: usize = 64;

/// Calls `work` on each job until the sender is gone. While it returns true it has other work too,
/// and is also called with no job.
pub fn spawn<J: Send + 'static>(
    name: &str,
    jobs: Receiver<J>,
    cpu_budget: f64,
    mut work: impl FnMut(Option<J>) -> bool + Send + 'static,
) -> std::io::Result<()> {
    let run = move || {
        lower_priority();
        let (mut paid_until, mut spent) = (Instant::now(), cpu_time());
        let (mut is_busy, mut in_a_row, mut rested) = (false, 0, Instant::now());
        loop {
            let job = match is_busy {
                true if in_a_row >= MOST_IN_A_ROW => None,
                true => jobs.try_recv().ok(),
                false => next(&jobs, &mut rested),
            };
            if job.is_none() && !is_busy {
                return;
            }
            in_a_row = if job.is_some() { in_a_row + 1 } else { 0 };
            is_busy = work(job);
            let (now, total) = (Instant::now(), cpu_time());
            paid_until = paid_until.max(now.checked_sub(SAVINGS).unwrap_or(now));
            paid_until += total.saturating_sub(spent).div_f64(cpu_budget);
            spent = total;
            if paid_until > now + NAP {
                std::thread::sleep(paid_until - now);
            } else if now - rested < POLITENESS {
                std::thread::yield_now();
            }
        }
    };
    std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
}

fn next<J>(jobs: &Receiver<J>, rested: &mut Instant) -> Option<J> {
    match jobs.try_recv() {
        Err(TryRecvError::Empty) => {
            std::thread::sleep(NAP);
            jobs.recv().ok().inspect(|_| *rested = Instant::now())
        }
        received => received.ok(),
    }
}

/// The CPU time that the calling thread has used.
pub fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}

/// Only Linux gives each thread a priority of its own. A batch thread that wakes waits for its turn.
#[allow(unsafe_code)]
fn lower_priority() {
    #[cfg(target_os = "linux")]
    // SAFETY: zeros are a valid `sched_param`, and the calls change only this thread's scheduling.
    unsafe {
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_BATCH, &std::mem::zeroed());
        libc::nice(5);
    }
}
