//! The hit ratio over time, and the miss-ratio curve.

use super::duration;
use crate::html::{bytes, note, percent};
use crate::insight::sizing::{Point, Withheld};
use crate::insight::{Counts, MEMORY_FACTORS, Report};
use crate::plot::{InlineChart, Series};
use crate::store::{Seconds, Store};

/// An interval with fewer reads is merged into the next, since its ratio would be noise.
const MIN_READS: f64 = 200.0;
const FEW_READS: &str = "There have been too few reads so far.";

pub fn hit_ratio(report: &Report, now: Seconds) -> String {
    let mut samples: Vec<_> = report.history.iter().copied().collect();
    samples.dedup_by(|(_, later), (_, earlier)| later.reads - earlier.reads < MIN_READS);
    let [_, (start, _), _, ..] = samples[..] else { return note(FEW_READS) };
    let span = now.saturating_sub(start).max(1);
    let point = |[(_, earlier), (time, later)]: &[(Seconds, Counts); 2]| {
        (f64::from(time - start) / f64::from(span), later.since(earlier).hit_ratio())
    };
    let series = &[Series { points: samples.array_windows().map(point).collect(), ..Series::new("ours") }];
    let x_labels = &[format!("{} ago", duration(span)), "now".into()];
    InlineChart { description: "Hit ratio over time", series, x_labels }.to_string()
        + &note("It counts all misses alike, so it can fall while the backend's load does too.")
}

pub fn miss_ratio(curve: Result<&[Point], &Withheld>, policy: &str, store: &Store) -> String {
    let curve = match curve {
        Ok(curve) => curve,
        Err(&reason) => return note(&format!("The curve is withheld. {}", explain(reason))),
    };
    let place = |size: usize| size as f64 / (curve.len() - 1) as f64;
    let series = &[Series {
        points: curve.iter().enumerate().map(|(size, point)| (place(size), point.miss_ratio)).collect(),
        errors: curve.iter().map(|point| point.error).collect(),
        point_label: Some(percent),
        ..Series::new("ours")
    }];
    let size =
        store.memory_limit() as u64 + store.flash.as_ref().map_or(0, |flash| flash.segments.capacity());
    let ticks = MEMORY_FACTORS.map(|factor| bytes(factor * size as f64).replace(".00", ""));
    InlineChart { description: "Miss ratio by memory", series, x_labels: &ticks }.to_string()
        + &note(&format!(
            "Misses for each of today's reads, simulated with {policy} on recent traffic. Today's memory is in the \
             middle, and the band is the uncertainty."
        ))
}

fn explain(reason: Withheld) -> String {
    match reason {
        Withheld::FewReads => FEW_READS.into(),
        Withheld::FewKeys => "Too few of the sampled keys hit in one size and miss in another.".into(),
        Withheld::Disagrees(simulated, measured) => format!(
            "For today's memory it gives {} misses, and {} are measured.",
            percent(simulated),
            percent(measured)
        ),
    }
}
