use super::network::{Example, Network};
use super::params::RavenParams;
use super::scorer::VictimScorer;
use super::training::Training;
use super::window::Interval;
use super::*;
use crate::learn::weights::Weights;
use crate::policy::tests::{cache_with, misses};
use crate::policy::{Objective, Settings};

const ITEMS: usize = 100;

fn history_with_gaps_of(periods: f32) -> History {
    (0..10).fold(History::default(), |history, read| {
        history.after(true, read * (periods * ITEMS as f32) as u32, ITEMS)
    })
}

fn candidate(mean_gap: f32, age: f32) -> Candidate {
    Candidate { history: history_with_gaps_of(mean_gap), size: 1, age }
}

/// Trains on keys of each mean gap. `interval` maps that and a uniform variate to an inter-arrival time,
/// which is censored at `limit`.
fn trained(mean_gaps: [f32; 2], interval: impl Fn(f32, f32) -> f32, limit: f32, survival: bool) -> Network {
    let (params, mut random) = (RavenParams::default(), fastrand::Rng::with_seed(1));
    let network = Network::new(&params, Weights::new(true, 1)).unwrap();
    let intervals = mean_gaps.repeat(2000).into_iter().map(|mean| {
        let periods = interval(mean, random.f32());
        Interval {
            history: history_with_gaps_of(mean),
            size: 1,
            periods: periods.min(limit),
            is_observed: periods < limit,
        }
    });
    let intervals = intervals.filter(|interval| survival || interval.is_observed).collect();
    let mut training = Training::new(&network, intervals, &params, &mut random).unwrap().unwrap();
    let (_, best) =
        std::iter::repeat_with(|| training.step(&network, 5, &mut random).unwrap()).flatten().next().unwrap();
    network.weights.assign(&best).unwrap();
    network
}

fn quartiles(network: &Network, candidate: Candidate) -> [f32; 3] {
    let mut draws = VictimScorer::new(1000, Objective::Hits, 1).draw(network, &[candidate]).unwrap();
    draws.sort_by(f32::total_cmp);
    [250, 500, 750].map(|rank| draws[rank].exp())
}

fn assert_close(found: [f32; 3], wanted: [f32; 3]) {
    assert!(
        found.iter().zip(wanted).all(|(found, wanted)| (found / wanted).ln().abs() < 0.35),
        "{found:?}, not {wanted:?}"
    );
}

fn exponential(mean: f32, draw: f32) -> f32 {
    -mean * (1.0 - draw).ln()
}

#[test]
fn it_recovers_exponential_waits_of_two_rates_whatever_the_age() {
    let network = trained([1.0, 4.0], exponential, f32::MAX, true);
    for (mean, age) in [(1.0, 0.3), (1.0, 1.0), (4.0, 0.5), (4.0, 3.0)] {
        assert_close(
            quartiles(&network, candidate(mean, age)),
            [0.25, 0.5, 0.75].map(|share| exponential(mean, share)),
        );
    }
}

#[test]
fn it_recovers_uniform_waits_whose_residual_falls_with_age() {
    let network = trained([1.0, 2.0], |mean, draw| 2.0 * mean * draw, f32::MAX, true);
    for age in [0.5, 2.5] {
        assert_close(
            quartiles(&network, candidate(2.0, age)),
            [0.25, 0.5, 0.75].map(|share| share * (4.0 - age)),
        );
    }
}

#[test]
fn without_the_survival_term_long_waits_are_taken_for_short_ones() {
    let median =
        |survival| quartiles(&trained([1.0, 4.0], exponential, 3.0, survival), candidate(4.0, 0.3))[1];
    let (with, without, truth) = (median(true), median(false), exponential(4.0, 0.5));
    assert!(with > 0.7 * truth && without < 0.5 * truth, "{with}, {without}");
}

#[test]
fn the_last_to_arrive_is_chosen_unless_size_outweighs_it() {
    let network = trained([1.0, 4.0], exponential, f32::MAX, true);
    let candidates =
        [Candidate { size: 50, ..candidate(1.0, 0.5) }, candidate(4.0, 0.5), candidate(1.0, 0.5)];
    let winner = |objective| VictimScorer::new(100, objective, 1).choose(&network, &candidates).unwrap();
    assert_eq!([Objective::Bytes, Objective::Hits].map(winner), [Some(1), Some(0)]);
}

#[test]
fn every_parameter_gets_a_gradient() {
    let network = Network::new(&RavenParams::default(), Weights::new(true, 1)).unwrap();
    let examples = [true, false].map(|is_observed| Example {
        candidate: candidate(2.0, 0.5),
        residual: 3.0,
        is_observed,
    });
    assert_eq!(network.weights.without_gradient(&network.loss(&examples).unwrap()), [""; 0]);
}

#[test]
fn from_a_cold_start_it_beats_the_classic_policies_on_pareto_gaps() {
    let misses =
        |policy| misses(&mut cache_with(policy, 100, &Settings::default()).0, "pareto-gaps:requests=30k");
    assert!(misses("raven") < misses("lru").min(misses("hyperbolic")));
}
