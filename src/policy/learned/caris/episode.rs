//! Plays past requests through a simulated LRU cache, with the agent deciding what enters.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::Token;
use super::network::{ADMIT, EMPTY, Evaluation, Mask, REJECT};
use super::params::{CarisParams, Reward};

#[derive(Clone, Copy)]
pub struct Step {
    pub mask: Mask,
    pub action: usize,
    /// The action's probability under the policy that took it.
    pub probability: f32,
    pub reward: f32,
}

/// For each token, where its key is next requested, or the number of tokens.
pub fn next_requests(tokens: &[Token]) -> Vec<usize> {
    let (mut upcoming, mut next) = (HashMap::default(), vec![0; tokens.len()]);
    for (position, token) in tokens.iter().enumerate().rev() {
        next[position] = upcoming.insert(token.hash, position).unwrap_or(tokens.len());
    }
    next
}

/// The price of cache space, as `hits / byte_time`: the hits that evicted items would have had if kept a
/// little longer, over the bytes times requests that this would have taken.
#[derive(Default)]
struct OpportunityCost {
    hits: f32,
    byte_time: f32,
}

/// `capacity` is in the tokens' sizes.
pub fn play(
    tokens: &[Token],
    next: &[usize],
    evaluations: &[Evaluation],
    capacity: u64,
    params: &CarisParams,
    random: &mut fastrand::Rng,
) -> Vec<Step> {
    // An item is identified by the position of its last request, so the set is in LRU order.
    let (mut cached, mut used) = (BTreeSet::new(), 0);
    let (mut previous, mut residencies) = (vec![None; tokens.len() + 1], vec![0; evaluations.len()]);
    let (mut steps, mut cost) = (Vec::<Step>::with_capacity(evaluations.len()), OpportunityCost::default());
    let is_read = |position: usize| tokens.get(position).is_some_and(|token| token.is_read);
    for (now, evaluation) in evaluations.iter().enumerate() {
        previous[next[now]] = Some(now);
        let found = previous[now].filter(|last| cached.remove(last));
        let is_hit = f32::from(found.is_some() && is_read(now));
        if let Some(last) = found {
            used -= u64::from(tokens[last].size);
            residencies[last] = now - last;
            if params.reward == Reward::Credit {
                steps[last].reward += is_hit;
            }
        }
        let mask = evaluation.mask(is_hit > 0.0, params);
        let probabilities = evaluation.probabilities(mask);
        let action = if mask[EMPTY] {
            EMPTY
        } else if random.f32() < probabilities[ADMIT] {
            ADMIT
        } else {
            REJECT
        };
        steps.push(Step {
            mask,
            action,
            probability: probabilities[action],
            reward: if params.reward == Reward::Hit { is_hit } else { 0.0 },
        });
        if action != REJECT {
            cached.insert(now);
            used += u64::from(tokens[now].size);
        }
        while used > capacity
            && let Some(oldest) = cached.pop_first()
        {
            used -= u64::from(tokens[oldest].size);
            residencies[oldest] = now - oldest;
            let (interval, max_interval) = (next[oldest] - now, cached.len() / 2 + 1);
            cost.hits += f32::from(interval <= max_interval && is_read(next[oldest]));
            cost.byte_time += interval.min(max_interval) as f32 * tokens[oldest].size as f32;
        }
    }
    cached.iter().for_each(|&last| residencies[last] = evaluations.len() - last);
    if params.reward == Reward::Credit {
        let price = cost.hits / cost.byte_time.max(1.0);
        for ((step, residency), token) in steps.iter_mut().zip(residencies).zip(tokens) {
            step.reward -= price * residency as f32 * token.size as f32;
        }
    }
    steps
}
