use super::network::{ADMIT, EMPTY, Evaluation, Network, REJECT};
use super::params::CarisParams;
use super::training::{Replay, Training, auroc, symexp, symlog};
use super::*;
use crate::learn::weights::Weights;
use crate::policy::Settings;
use crate::policy::tests::{cache_with, key, misses};

fn tokens(keys: impl Iterator<Item = u64>) -> Vec<Token> {
    let mut histories = foldhash::HashMap::<u64, History>::default();
    let token = |(number, now)| {
        let history = histories.entry(number).or_default();
        *history = history.after(true, now, 10);
        Token { hash: key(number), size: 1, is_read: true, history: *history }
    };
    keys.zip(0..).map(token).collect()
}

#[test]
fn no_position_sees_a_later_one_and_each_sees_earlier_ones() {
    let network =
        Network::new(&CarisParams { layers: 2, ..CarisParams::default() }, Weights::new(false, 1)).unwrap();
    let sequence = tokens((0..network.encoder.length as u64).map(|step| step % 7));
    let evaluations = |sequence: &[Token]| network.apply(sequence).unwrap().evaluations().unwrap();
    let before = evaluations(&sequence);
    for position in 0..sequence.len() {
        let mut changed = sequence.clone();
        changed[position] = Token { hash: key(1000), size: 5000, ..Token::default() };
        let after = evaluations(&changed);
        assert_eq!(before[..position], after[..position]);
        assert!((position..sequence.len()).all(|later| before[later] != after[later]));
    }
}

#[test]
fn only_the_papers_actions_are_valid() {
    let full = CarisParams::default();
    let valid = |affinity, is_hit, params: CarisParams| {
        let evaluation = Evaluation { affinity, logits: [0.0; 3], values: [0.0; 3] };
        let probabilities = evaluation.probabilities(evaluation.mask(is_hit, &params));
        (0..3).filter(|&action| probabilities[action] > 0.0).collect::<Vec<_>>()
    };
    assert_eq!(valid(0.9, true, full), [EMPTY]);
    assert_eq!(valid(0.9, false, full), [REJECT, ADMIT]);
    assert_eq!(valid(0.1, false, full), [REJECT]);
    assert_eq!(valid(0.1, false, CarisParams { affinity_filter: false, ..full }), [REJECT, ADMIT]);
    assert_eq!(valid(0.9, true, CarisParams { empty_action: false, ..full }), [REJECT, ADMIT]);
    assert_eq!(valid(0.9, false, CarisParams { agent: false, ..full }), [ADMIT]);
}

#[test]
fn every_parameter_gets_a_gradient() {
    let (params, mut random) = (CarisParams::default(), fastrand::Rng::with_seed(1));
    let network = Network::new(&params, Weights::new(true, 1)).unwrap();
    let tokens = tokens((0..200).map(|_| random.u64(..30)));
    let mut training =
        Training::new(&network, Replay { tokens, times: (0..200).collect(), range: 40, capacity: 10 })
            .unwrap();
    (0..2).for_each(|_| assert!(!training.step(&network, &params, &mut random).unwrap()));
    assert_eq!(
        network.weights.without_gradient(&training.loss_of_first_sequence(&network, &params).unwrap()),
        [""; 0]
    );
}

#[test]
fn symlog_keeps_the_sign_and_auroc_counts_ties_as_half() {
    assert!(
        [-30.0, -0.5, 0.0, 2.0]
            .iter()
            .all(|&value| (symexp(symlog(value)) - value).abs() < 1e-4 && symlog(value) * value >= 0.0)
    );
    assert_eq!(auroc(vec![(0.9, true), (0.5, true), (0.5, false), (0.1, false)]), Some(0.875));
    assert_eq!(auroc(vec![(0.9, true)]), None);
}

#[test]
fn the_filter_and_the_agent_each_learn_to_beat_lru_alone() {
    const TRACE: &str = "zipf:keys=5k,requests=14k";
    let full = CarisParams { steps: 24, ..CarisParams::default() };
    let lru = misses(&mut cache_with("lru", 100, &Settings::default()).0, TRACE);
    for params in [CarisParams { agent: false, ..full }, CarisParams { affinity_filter: false, ..full }] {
        let mut settings = Settings::default();
        settings.tuning.set(&params);
        let (mut cache, runtime) = cache_with("caris", 100, &settings);
        let ratio = misses(&mut cache, TRACE) / lru;
        let auroc = runtime.registry().gather()[0].get_metric()[0].get_gauge().get_value();
        assert!(ratio < 0.95 && auroc > 0.8, "{params:?}: {ratio} of LRU's misses, AUROC {auroc}");
    }
}
