use super::election::Election;
use super::network::{Example, Network};
use super::training::Training;
use super::window::Wait;
use super::*;
use crate::learn::weights::Weights;
use crate::policy::network_tuning::RavenTuning;
use crate::policy::tests::{cache_with, misses};
use crate::policy::{Objective, Settings};

const ITEMS: usize = 100;

fn history_with_gaps_of(laps: f32) -> History {
    (0..10).fold(History::default(), |history, read| {
        history.after(true, read * (laps * ITEMS as f32) as u32, ITEMS)
    })
}

fn subject(mean_gap: f32, age: f32) -> Subject {
    Subject { history: history_with_gaps_of(mean_gap), size: 1, age }
}

/// Trains on keys of each mean gap. `wait` maps that and a uniform draw to a wait, which is cut off at `limit`.
fn trained(mean_gaps: [f32; 2], wait: impl Fn(f32, f32) -> f32, limit: f32, survival: bool) -> Network {
    let (tuning, mut random) = (RavenTuning::default(), fastrand::Rng::with_seed(1));
    let network = Network::new(&tuning, Weights::new(true, 1)).unwrap();
    let waits = mean_gaps.repeat(2000).into_iter().map(|mean| {
        let laps = wait(mean, random.f32());
        Wait { history: history_with_gaps_of(mean), size: 1, laps: laps.min(limit), has_ended: laps < limit }
    });
    let waits = waits.filter(|wait| survival || wait.has_ended).collect();
    let mut training = Training::new(&network, waits, &tuning, &mut random).unwrap().unwrap();
    let (_, best) =
        std::iter::repeat_with(|| training.step(&network, 5, &mut random).unwrap()).flatten().next().unwrap();
    network.weights.assign(&best).unwrap();
    network
}

fn quartiles(network: &Network, subject: Subject) -> [f32; 3] {
    let mut draws = Election::new(1000, Objective::Hits, 1).draw(network, &[subject]).unwrap();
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
            quartiles(&network, subject(mean, age)),
            [0.25, 0.5, 0.75].map(|share| exponential(mean, share)),
        );
    }
}

#[test]
fn it_recovers_uniform_waits_whose_residual_falls_with_age() {
    let network = trained([1.0, 2.0], |mean, draw| 2.0 * mean * draw, f32::MAX, true);
    for age in [0.5, 2.5] {
        assert_close(
            quartiles(&network, subject(2.0, age)),
            [0.25, 0.5, 0.75].map(|share| share * (4.0 - age)),
        );
    }
}

#[test]
fn without_the_survival_term_long_waits_are_taken_for_short_ones() {
    let median = |survival| quartiles(&trained([1.0, 4.0], exponential, 3.0, survival), subject(4.0, 0.3))[1];
    let (with, without, truth) = (median(true), median(false), exponential(4.0, 0.5));
    assert!(with > 0.7 * truth && without < 0.5 * truth, "{with}, {without}");
}

#[test]
fn the_last_to_come_is_elected_unless_size_outweighs_it() {
    let network = trained([1.0, 4.0], exponential, f32::MAX, true);
    let subjects = [Subject { size: 50, ..subject(1.0, 0.5) }, subject(4.0, 0.5), subject(1.0, 0.5)];
    let winner = |objective| Election::new(100, objective, 1).hold(&network, &subjects).unwrap();
    assert_eq!([Objective::Bytes, Objective::Hits].map(winner), [Some(1), Some(0)]);
}

#[test]
fn every_parameter_gets_a_gradient() {
    let network = Network::new(&RavenTuning::default(), Weights::new(true, 1)).unwrap();
    let examples =
        [true, false].map(|has_ended| Example { subject: subject(2.0, 0.5), residual: 3.0, has_ended });
    assert_eq!(network.weights.without_gradient(&network.loss(&examples).unwrap()), [""; 0]);
}

#[test]
fn from_a_cold_start_it_beats_the_classic_policies_on_pareto_gaps() {
    let misses =
        |policy| misses(&mut cache_with(policy, 100, &Settings::default()).0, "pareto-gaps:requests=30k");
    assert!(misses("raven") < misses("lru").min(misses("hyperbolic")));
}
