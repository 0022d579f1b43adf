use super::*;
use crate::policy::learned::alps::AlpsParams;
use crate::policy::learned::alps::tests::{drifting, looping};

/// Frames of two workloads that want different experts.
fn examples(items: u64, seed: u64) -> Vec<Example> {
    let workloads: [Box<dyn Iterator<Item = u64>>; 2] =
        [Box::new(looping(seed, items)), Box::new(drifting(seed, items))];
    let traces =
        workloads.map(|keys| keys.take(40 * items as usize).map(|hash| (hash, 1)).collect::<Vec<_>>());
    traces.iter().flat_map(|trace| label(trace, items, AlpsParams::default(), seed)).collect()
}

#[test]
fn every_parameter_gets_a_gradient() {
    let (network, examples) = (Trainer::new(16, 1).unwrap().network, examples(100, 1));
    let gradients = network.loss(&examples).unwrap().backward().unwrap();
    assert_eq!(network.parameters().len(), 6);
    for parameter in network.parameters() {
        let size = gradients.get(&parameter).unwrap().abs().unwrap().sum_all().unwrap();
        assert!(size.to_scalar::<f32>().unwrap() > 0.0);
    }
}

#[test]
fn what_is_learned_at_one_size_carries_to_another_and_through_a_file() {
    let mut trainer = Trainer::new(16, 1).unwrap();
    trainer.fit(&examples(300, 1), 300, || {}).unwrap();
    let unseen = examples(3000, 2);
    let report = trainer.validate(&unseen).unwrap();
    assert!(report.experts.iter().all(|expert| report.model.regret < expert.regret / 2.0), "{report}");

    let (file, bytes) = (tempfile::NamedTempFile::new().unwrap(), trainer.model_file().unwrap());
    std::fs::write(&file, &bytes).unwrap();
    assert_eq!(Trainer::resume(file.path(), 2).unwrap().model_file().unwrap(), bytes);

    let (_, model) = crate::policy::learned::alps::model::load(Some(file.path())).unwrap();
    let scores = trainer.network.scores(&unseen).unwrap();
    for (example, scores) in unseen.iter().zip(scores.to_vec2().unwrap()) {
        assert_eq!(
            model.choose(&example.features).unwrap(),
            crate::policy::learned::alps::experts::best(&scores)
        );
    }
}
