//! Plays past requests through a simulated LRU cache, with the agent deciding what enters.

use std::collections::BTreeSet;

use foldhash::HashMap;

use super::Token;
use super::network::{ADMIT, EMPTY, Mask, Opinion, REFUSE};
use crate::policy::network_tuning::{CarisTuning, Reward};

#[derive(Clone, Copy)]
pub struct Step {
    pub mask: Mask,
    pub action: usize,
    /// Of that action, under the policy that took it.
    pub chance: f32,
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

/// What room is worth: the hits that evicted items would have had, for the bytes and time that
/// keeping them a little longer would have taken.
#[derive(Default)]
struct Rent {
    hits: f32,
    byte_time: f32,
}

/// `capacity` is in the tokens' sizes.
pub fn play(
    tokens: &[Token],
    next: &[usize],
    opinions: &[Opinion],
    capacity: u64,
    tuning: &CarisTuning,
    random: &mut fastrand::Rng,
) -> Vec<Step> {
    // An item is known by the position of its last request, so their order is LRU's.
    let (mut cached, mut used) = (BTreeSet::new(), 0);
    let (mut previous, mut stays) = (vec![None; tokens.len() + 1], vec![0; opinions.len()]);
    let (mut steps, mut rent) = (Vec::<Step>::with_capacity(opinions.len()), Rent::default());
    let is_read = |position: usize| tokens.get(position).is_some_and(|token| token.is_read);
    for (now, opinion) in opinions.iter().enumerate() {
        previous[next[now]] = Some(now);
        let found = previous[now].filter(|last| cached.remove(last));
        let is_hit = f32::from(found.is_some() && is_read(now));
        if let Some(last) = found {
            used -= u64::from(tokens[last].size);
            stays[last] = now - last;
            if tuning.reward == Reward::Credit {
                steps[last].reward += is_hit;
            }
        }
        let mask = opinion.mask(found.is_some(), tuning);
        let chances = opinion.chances(mask);
        let action = match () {
            _ if mask[EMPTY] => EMPTY,
            _ if random.f32() < chances[ADMIT] => ADMIT,
            _ => REFUSE,
        };
        steps.push(Step {
            mask,
            action,
            chance: chances[action],
            reward: if tuning.reward == Reward::Hit { is_hit } else { 0.0 },
        });
        if found.is_some() || action == ADMIT {
            cached.insert(now);
            used += u64::from(tokens[now].size);
        }
        while used > capacity
            && let Some(oldest) = cached.pop_first()
        {
            used -= u64::from(tokens[oldest].size);
            stays[oldest] = now - oldest;
            let (wait, longest) = (next[oldest] - now, cached.len() / 2 + 1);
            rent.hits += f32::from(wait <= longest && is_read(next[oldest]));
            rent.byte_time += wait.min(longest) as f32 * tokens[oldest].size as f32;
        }
    }
    cached.iter().for_each(|&last| stays[last] = opinions.len() - last);
    if tuning.reward == Reward::Credit {
        let price = rent.hits / rent.byte_time.max(1.0);
        for ((step, stay), token) in steps.iter_mut().zip(stays).zip(tokens) {
            step.reward -= price * stay as f32 * token.size as f32;
        }
    }
    steps
}
