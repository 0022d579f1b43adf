//! Axis scales and tick labels.

use std::ops::Range;

const MAX_TICKS: usize = 7;

pub struct Tick {
    pub value: f64,
    pub label: String,
}

pub struct Axis {
    pub ticks: Vec<Tick>,
    /// Whether each tick has a grid line.
    pub has_grid: bool,
    scale: fn(f64) -> f64,
    values: Range<f64>,
    pub positions: Range<f64>,
}

impl Axis {
    /// Linear, from zero to a round number.
    pub fn of_ratios(ratios: impl Iterator<Item = f64>, positions: Range<f64>) -> Self {
        let highest = ratios.fold(0.0, f64::max).clamp(0.001, 1.0);
        let steps = (0..=4).rev().flat_map(|decimals| [1.0, 2.0, 5.0].map(|digit| (digit, decimals)));
        let (step, decimals) = steps
            .map(|(digit, decimals)| (digit / 10f64.powi(decimals), decimals as usize))
            .find(|(step, _)| highest / step <= (MAX_TICKS - 1) as f64)
            .expect("a step of 1 spans any ratio");
        let count = (highest / step).ceil();
        let values = (0..=count as u32).map(|index| f64::from(index) * step);
        let ticks = values.map(|value| Tick { value, label: format!("{value:.decimals$}") }).collect();
        Self { ticks, has_grid: true, scale: |ratio| ratio, values: 0.0..count * step, positions }
    }

    /// Logarithmic, and wide enough for at least two ticks.
    pub fn of_sizes(sizes: impl Iterator<Item = f64>, is_in_bytes: bool, positions: Range<f64>) -> Self {
        let (min, max) = sizes.fold((f64::MAX, 1.0), |(min, max), size| (size.min(min), size.max(max)));
        let margin = (5.1 * min / max).sqrt().max(1.1);
        let values = min / margin..max * margin;
        let within = |ticks: Vec<Tick>| -> Vec<_> {
            ticks.into_iter().filter(|tick| values.contains(&tick.value)).collect()
        };
        let mut ticks = within(if is_in_bytes { round_bytes() } else { round_counts(&[1, 2, 5]) });
        if ticks.len() > MAX_TICKS && !is_in_bytes {
            ticks = within(round_counts(&[1]));
        }
        let stride = ticks.len().div_ceil(MAX_TICKS - 1).max(1);
        Self {
            ticks: ticks.into_iter().step_by(stride).collect(),
            has_grid: true,
            scale: f64::ln,
            values,
            positions,
        }
    }

    /// Linear, in whole percents, and zoomed to the range of `ratios`, which must be within 0..=1.
    pub fn of_percentages(ratios: impl Iterator<Item = f64>, positions: Range<f64>) -> Self {
        let (min, max) = ratios.fold((1.0, 0.0), |(min, max), ratio| (ratio.min(min), ratio.max(max)));
        let step = [0.01, 0.02, 0.05, 0.1].into_iter().find(|step| max - min < 4.0 * step).unwrap_or(0.2);
        let last = (max / step).ceil().max(1.0);
        let first = (min / step).floor().min(last - 1.0);
        let values = (first as u32..=last as u32).map(|index| f64::from(index) * step);
        let ticks = values.map(|value| Tick { value, label: format!("{:.0}%", 100.0 * value) }).collect();
        Self { ticks, has_grid: true, scale: |ratio| ratio, values: first * step..last * step, positions }
    }

    /// Linear from 0 to 1, with two or more `labels` evenly spaced from end to end.
    pub fn of_labels(labels: &[String], positions: Range<f64>) -> Self {
        let tick = |(index, label): (usize, &String)| Tick {
            value: index as f64 / (labels.len() - 1) as f64,
            label: label.clone(),
        };
        let ticks = labels.iter().enumerate().map(tick).collect();
        Self { ticks, has_grid: false, scale: |value| value, values: 0.0..1.0, positions }
    }

    pub fn position(&self, value: f64) -> f64 {
        let [start, value, end] = [self.values.start, value, self.values.end].map(self.scale);
        self.positions.start + (value - start) / (end - start) * (self.positions.end - self.positions.start)
    }
}

fn round_bytes() -> Vec<Tick> {
    let tick = |power: usize| Tick {
        value: (1u64 << power) as f64,
        label: format!("{} {}", 1 << (power % 10), ["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power / 10]),
    };
    (0..60).map(tick).collect()
}

fn round_counts(digits: &[u64]) -> Vec<Tick> {
    let tick = |digit: u64, power: u32| Tick {
        value: (digit * 10u64.pow(power)) as f64,
        label: format!(
            "{}{}",
            digit * 10u64.pow(power % 3),
            ["", "k", "M", "G", "T", "P"][power as usize / 3]
        ),
    };
    (0..18).flat_map(|power| digits.iter().map(move |&digit| tick(digit, power))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis) -> String {
        axis.ticks.into_iter().map(|tick| tick.label).collect::<Vec<_>>().join(",")
    }

    #[test]
    fn ticks_are_round_and_few() {
        let sizes =
            |ends: [f64; 2], is_in_bytes| labels(Axis::of_sizes(ends.into_iter(), is_in_bytes, 0.0..1.0));
        assert_eq!(sizes([40.0, 10_000.0], false), "100,1k,10k");
        assert_eq!(sizes([1000.0, 1000.0], false), "500,1k,2k");
        assert_eq!(sizes([65_536.0, 17e6], true), "64 KiB,256 KiB,1 MiB,4 MiB,16 MiB");
        let ratios = |highest| labels(Axis::of_ratios([highest].into_iter(), 0.0..1.0));
        assert_eq!(ratios(1.0), "0.0,0.2,0.4,0.6,0.8,1.0");
        assert_eq!(ratios(0.13), "0.00,0.05,0.10,0.15");
    }

    #[test]
    fn equal_factors_of_size_are_equal_distances() {
        let axis = Axis::of_sizes([10.0, 1000.0].into_iter(), false, 100.0..300.0);
        assert_eq!(axis.position(100.0).round(), 200.0);
        assert!(100.0 < axis.position(10.0) && axis.position(1000.0) < 300.0);
    }
}
