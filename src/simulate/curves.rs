//! Outcomes as a plot: a panel for each trace, and a line for each policy.

use super::{Outcome, SimPolicy};
use crate::plot::{Line, Panel, Plot};
use crate::policy::Objective;
use crate::trace::HitCounts;

pub fn curves(outcomes: &[Outcome], objective: Objective) -> Plot {
    let (measure, ratio): (_, fn(&HitCounts) -> f64) = match objective {
        Objective::Time if outcomes.iter().all(|outcome| outcome.has_costs) => {
            ("Cost miss ratio", |counts| counts.cost_miss_ratio())
        }
        Objective::Time | Objective::Hits => ("Miss ratio", |counts| counts.miss_ratio()),
        Objective::Bytes => ("Byte miss ratio", |counts| counts.byte_miss_ratio()),
    };
    let traces = outcomes.chunk_by(|one, next| one.source == next.source);
    Plot { measure, panels: traces.map(|outcomes| panel(outcomes, ratio)).collect() }
}

fn panel(outcomes: &[Outcome], ratio: fn(&HitCounts) -> f64) -> Panel {
    let mut lines = Vec::<Line>::new();
    for outcome in outcomes {
        let (name, point) = (outcome.contender.name(), (outcome.size, ratio(&outcome.counts)));
        let is_bound = matches!(outcome.contender, SimPolicy::Bound(_));
        match lines.iter_mut().find(|line| line.name == name) {
            Some(line) => line.points.push(point),
            None => lines.push(Line { name, is_bound, points: vec![point] }),
        }
    }
    lines.iter_mut().for_each(|line| line.points.sort_by_key(|&(size, _)| size));
    Panel { title: outcomes[0].trace.clone(), is_in_bytes: outcomes[0].is_sized, lines }
}
