//! What a miss costs: the time that the backend takes to refill the key.

use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::units::{MILLISECOND, parse_duration, split_unit};

/// The unit of a cost that states none.
pub(super) const PLAIN_UNIT: Duration = MILLISECOND;
const MAX: Duration = Duration::from_secs(3600);

/// From a microsecond to an hour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cost(NonZeroU32);

impl Cost {
    pub(super) const fn from_micros(micros: u32) -> Option<Self> {
        match NonZeroU32::new(micros) {
            Some(micros) => Some(Self(micros)),
            None => None,
        }
    }

    /// Reads `15ms`, or a number of `plain_unit`s. `None` for 0.
    pub(super) fn parse(text: &str, plain_unit: Duration) -> anyhow::Result<Option<Self>> {
        let duration = parse_duration(text, plain_unit)?;
        ensure!(duration <= MAX, "`{text}` is over an hour: is its unit right?");
        Ok(Self::from_micros(duration.as_nanos().div_ceil(1000) as u32))
    }

    pub fn micros(self) -> u32 {
        self.0.get()
    }

    pub fn duration(self) -> Duration {
        Duration::from_micros(self.micros().into())
    }
}

/// One cost, `5ms`, or a range, `1-100ms`, from which each key gets a fixed cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct CostRange {
    min: Cost,
    max: Cost,
}

impl CostRange {
    pub fn of(self, key: &[u8]) -> Cost {
        // The seed makes the cost independent of the key's size, and of which keys a policy samples.
        let draw = xxhash_rust::xxh3::xxh3_64_with_seed(key, 1);
        let choices = u64::from(self.max.micros() - self.min.micros()) + 1;
        Cost(self.min.0.saturating_add((draw % choices) as u32))
    }
}

impl FromStr for CostRange {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        const ADVICE: &str = "write a duration above 0, or a rising range such as 1ms-100ms";
        let is_range = |(min, _): &(&str, &str)| !min.is_empty() && !min.ends_with(['e', 'E']);
        let (min, max) = text.split_once('-').filter(is_range).unwrap_or((text, text));
        // `1-5s` starts at a second.
        let shared_unit = parse_duration(&format!("1{}", split_unit(max).1), PLAIN_UNIT);
        let max = Cost::parse(max, PLAIN_UNIT)?.context(ADVICE)?;
        let min = Cost::parse(min, shared_unit?)?.filter(|&min| min <= max).context(ADVICE)?;
        Ok(Self { min, max })
    }
}
