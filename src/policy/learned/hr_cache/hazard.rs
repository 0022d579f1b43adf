//! One key's hazard rate: the rate of reads at each age, given that none has occurred yet.

/// An inter-arrival time: from a request to the key's next one, or to the window's end.
#[derive(Clone, Copy)]
pub struct Interval {
    pub length: u32,
    /// Otherwise it is censored, by a write or by the window's end.
    pub ended_in_read: bool,
}

pub enum Curve {
    Constant(f32),
    /// The Nelson-Aalen estimator's steps, as ages and heights, smoothed by an Epanechnikov kernel.
    Kernel {
        steps: Vec<(f32, f32)>,
        bandwidth: f32,
    },
}

impl Curve {
    pub fn poisson(reads: usize, window_length: u32) -> Self {
        Self::Constant(reads as f32 / window_length as f32)
    }

    /// `bandwidth` is in mean gaps, and narrows with their number as in Silverman's rule.
    pub fn kernel(intervals: &mut [Interval], bandwidth: f32) -> Self {
        intervals.sort_unstable_by_key(|interval| (interval.length, !interval.ended_in_read));
        let (mut steps, mut at_risk, mut total, mut gaps) = (Vec::new(), intervals.len(), 0.0, 0.0);
        for tied in intervals.chunk_by(|one, other| one.length == other.length) {
            let (age, reads) =
                (tied[0].length as f32, tied.iter().filter(|interval| interval.ended_in_read).count() as f32);
            if reads > 0.0 {
                steps.push((age, reads / at_risk as f32));
                (total, gaps) = (total + age * reads, gaps + reads);
            }
            at_risk -= tied.len();
        }
        if steps.is_empty() {
            return Self::Constant(0.0);
        }
        Self::Kernel { steps, bandwidth: (bandwidth * total / gaps * f32::powf(gaps, -0.2)).max(1.0) }
    }

    pub fn at(&self, age: u32) -> f32 {
        match *self {
            Self::Constant(rate) => rate,
            Self::Kernel { ref steps, bandwidth } => {
                let age = age as f32;
                let near = steps[steps.partition_point(|step| step.0 <= age - bandwidth)..].iter();
                let smoothed = (near.take_while(|step| step.0 < age + bandwidth))
                    .map(|(at, height)| 0.75 * (1.0 - ((age - at) / bandwidth).powi(2)) * height);
                smoothed.sum::<f32>() / bandwidth
            }
        }
    }
}
