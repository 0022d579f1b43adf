//! Counts how many of a policy's decisions its model made in time.

use prometheus::IntCounter;
use prometheus::local::LocalIntCounter;

use super::Runtime;

#[derive(Clone)]
pub struct Decisions {
    all: IntCounter,
    by_model: IntCounter,
}

impl Decisions {
    #[cfg_attr(not(feature = "train"), allow(dead_code))]
    pub fn exported_by(runtime: &Runtime) -> prometheus::Result<Self> {
        let all = IntCounter::new(
            "forecached_policy_decisions_total",
            "Evictions or admissions that a model could have decided.",
        )?;
        let by_model =
            IntCounter::new("forecached_policy_model_decisions_total", "Those that it decided in time.")?;
        runtime.export(&all);
        runtime.export(&by_model);
        Ok(Self { all, by_model })
    }

    pub fn local(&self) -> LocalDecisions {
        LocalDecisions { all: self.all.local(), by_model: self.by_model.local() }
    }
}

/// One shard's counts, flushed to the shared counters in batches to avoid contention.
pub struct LocalDecisions {
    all: LocalIntCounter,
    by_model: LocalIntCounter,
}

impl LocalDecisions {
    pub fn count(&self) {
        if self.all.get() == 32 {
            self.all.flush();
            self.by_model.flush();
        }
        self.all.inc();
    }

    pub fn count_model_decision(&self) {
        self.by_model.inc();
    }
}
