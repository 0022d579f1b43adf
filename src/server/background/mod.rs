//! Background work. Each task is a series of bounded steps, which a [`Supervisor`] runs and watches.

mod compression;
mod flash;
mod health;
mod supervisor;
mod tasks;

pub use health::{ExitOnPanic, Health, HealthReport};
pub use supervisor::{ENDED_PAUSE, Supervisor, Task};
pub use tasks::supervisors;
