use prost::Message;
use tract_onnx::pb::ModelProto;

use super::experts::NAMES;
use super::*;
use crate::learn::Runtime;
use crate::policy::tests::{cache, cache_with, key};
use crate::policy::{Settings, SimCache};

const ITEMS: u64 = 1000;
const PHASE_LENGTH: u64 = 80 * ITEMS;

/// A loop half again as long as the cache. Only admission by frequency keeps any of it.
pub fn looping(first_key: u64, items: u64) -> impl Iterator<Item = u64> {
    (0..).map(move |step| key(first_key + step % (items * 3 / 2)))
}

/// Keys that are wanted for a short while, and then never again.
pub fn drifting(first_key: u64, items: u64) -> impl Iterator<Item = u64> {
    let mut random = fastrand::Rng::with_seed(first_key);
    (0..).map(move |step| key(first_key + step / 5 + random.u64(..items * 4 / 5)))
}

fn alternating_phases() -> impl Iterator<Item = u64> {
    (0..3).flat_map(|round| {
        let drift = drifting((2 * round) << 32, ITEMS).take(PHASE_LENGTH as usize);
        drift.chain(looping((2 * round + 1) << 32, ITEMS).take(PHASE_LENGTH as usize))
    })
}

/// The expert that the gauge names.
fn current_expert(runtime: &Runtime) -> String {
    let families = runtime.registry().gather();
    let gauge = families.iter().find(|family| family.name() == "forecached_alps_expert").unwrap();
    let chosen: Vec<_> =
        gauge.get_metric().iter().filter(|metric| metric.get_gauge().get_value() == 1.0).collect();
    assert_eq!((gauge.get_metric().len(), chosen.len()), (NAMES.len(), 1));
    chosen[0].get_label()[0].value().to_owned()
}

#[test]
fn beats_every_expert_on_alternating_phases() {
    let misses = |name| {
        let mut cache = cache(name, ITEMS);
        alternating_phases().filter(|&hash| !cache.request(hash, 1)).count()
    };
    let (alps, experts) = (misses("alps"), NAMES.map(misses));
    assert!(experts.iter().all(|&expert| alps < expert), "{alps} against {experts:?}");
}

#[test]
fn a_switch_of_experts_forgets_no_popular_item() {
    const POPULAR: u64 = 50;
    let (mut cache, runtime) = cache_with("alps", ITEMS, &Settings::default());
    let mut experts = vec![current_expert(&runtime)];
    for (step, hash) in (1..).zip(alternating_phases()) {
        cache.request(hash, 1);
        if step % 10 == 0 {
            let is_hit = cache.request(key(u64::MAX - step / 10 % POPULAR), 1);
            assert!(is_hit || step <= 10 * POPULAR, "step {step}, after {experts:?}");
        }
        if step % ITEMS == 0 {
            experts.push(current_expert(&runtime));
        }
    }
    experts.dedup();
    assert!(experts.len() >= 6, "{experts:?}");
}

fn offline() -> Settings {
    let mut settings = Settings::default();
    settings.tuning.set(&AlpsParams { online: false, ..AlpsParams::default() });
    settings
}

#[cfg(feature = "train")]
#[test]
fn fine_tuning_corrects_a_wrong_model_and_a_restart_keeps_the_correction() {
    let mut favours_lru = ModelProto::decode(model::EMBEDDED).unwrap();
    favours_lru.graph.as_mut().unwrap().initializer.last_mut().unwrap().float_data[0] += 20.0;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, favours_lru.encode_to_vec()).unwrap();
    let play = |settings: Settings, saved: &[u8], requests: u64| {
        let settings = Settings { model: Some(file.path().into()), ..settings };
        let (mut cache, runtime) = cache_with("alps", ITEMS, &settings);
        runtime.import_model(saved).unwrap();
        for hash in looping(0, ITEMS).take(requests as usize) {
            cache.request(hash, 1);
        }
        (current_expert(&runtime), runtime.export_model().unwrap())
    };
    assert_eq!(play(offline(), &[], PHASE_LENGTH), ("lru".into(), Vec::new()));
    let (expert, learned) = play(Settings::default(), &[], PHASE_LENGTH);
    assert_eq!(expert, "w-tinylfu");
    let (_, runtime) = cache_with("alps", ITEMS, &Settings::default());
    assert!(runtime.export_model().unwrap().is_empty());
    runtime.import_model(&learned).unwrap();
    assert_eq!(runtime.export_model().unwrap(), learned);
    assert!(runtime.import_model(b"no model").is_err());
}

#[test]
fn a_large_sharded_cache_is_observed_through_a_bounded_sample() {
    const SHARDS: usize = 8;
    let observe = |items: u64, settings: Settings| {
        let runtime = Runtime::inline();
        let factory = start(&Setup { settings: &settings, shards: SHARDS, runtime: &runtime }).unwrap();
        let mut shards: Vec<_> =
            (0..SHARDS).map(|shard| SimCache::new(factory(shard), items / SHARDS as u64)).collect();
        for hash in looping(0, items).take(25 * items as usize) {
            shards[hash as usize % SHARDS].request(hash, 1);
        }
        (current_expert(&runtime), runtime.memory(), runtime.counters().runs.get())
    };
    // Three early readings, and two whole frames.
    assert_eq!(observe(40_000, offline()).2, 5);
    let [small, large] = [1024, 40_000].map(|items| observe(items, Settings::default()));
    assert_eq!(small.0, large.0);
    assert!(large.1 < small.1 * 3 / 2, "{small:?}, {large:?}");
}

fn error_with(settings: &Settings) -> String {
    format!("{:#}", start(&Setup { settings, shards: 1, runtime: &Runtime::inline() }).err().unwrap())
}

#[test]
fn an_unusable_model_is_named_with_its_fault() {
    let changed = |change: fn(&mut ModelProto)| {
        let mut file = ModelProto::decode(model::EMBEDDED).unwrap();
        change(&mut file);
        file.encode_to_vec()
    };
    let cases = [
        (Vec::new(), "not an ONNX file"),
        (b"policy = \"alps\"\n".to_vec(), "not an ONNX file"),
        (model::EMBEDDED[..1000].to_vec(), "not an ONNX file"),
        (changed(|file| file.metadata_props[0].value = "alps/2".into()), "its format is `alps/2`"),
        (changed(|file| file.graph.as_mut().unwrap().output.clear()), "1 inputs and 0 outputs"),
        (
            changed(|file| {
                let graph = file.graph.as_mut().unwrap();
                graph.input[0].r#type = graph.output[0].r#type.clone();
            }),
            "input has the shape [1, 5], and alps needs [1, 38]",
        ),
        (
            changed(|file| {
                file.graph.as_mut().unwrap().node.last_mut().unwrap().input[0] = "features".into()
            }),
            "output has the shape [1, 38], and alps needs [1, 5]",
        ),
        (
            changed(|file| {
                file.graph.as_mut().unwrap().initializer.last_mut().unwrap().float_data[0] = f32::NAN
            }),
            "not finite",
        ),
    ];
    let file = tempfile::NamedTempFile::new().unwrap();
    for (bytes, fault) in cases {
        std::fs::write(&file, bytes).unwrap();
        let message = error_with(&Settings { model: Some(file.path().into()), ..Settings::default() });
        assert!(message.contains(fault) && message.contains(file.path().to_str().unwrap()), "{message}");
    }
}

#[test]
fn a_parameter_out_of_range_is_named() {
    let mut settings = Settings::default();
    settings.tuning.set(&AlpsParams { frame_length: 0, ..AlpsParams::default() });
    assert_eq!(error_with(&settings), "alps.frame-length is 0: choose from 1 to 1000");
}

#[test]
fn a_version_1_model_still_chooses() {
    let model = Some(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/files/version-1.onnx").into());
    let (mut cache, runtime) = cache_with("alps", ITEMS, &Settings { model, ..offline() });
    looping(0, ITEMS).take(PHASE_LENGTH as usize).for_each(|hash| _ = cache.request(hash, 1));
    assert_eq!(current_expert(&runtime), "w-tinylfu");
}
