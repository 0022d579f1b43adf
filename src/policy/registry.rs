//! The list of policies. Help text, the config check and the shared tests all read it.

use anyhow::{Context, bail};

use super::{Spec, Tuning, classic, learned};

pub const DEFAULT_POLICY: &str = "forecast";

pub const POLICIES: &[Spec] = &[
    learned::forecast::SPEC,
    classic::lru::LRU,
    classic::lru::FIFO,
    classic::lfu::LFU,
    classic::hyperbolic::SPEC,
    classic::arc::SPEC,
    classic::w_tinylfu::SPEC,
    classic::s3_fifo::SPEC,
    classic::sieve::SPEC,
    classic::gdsf::SPEC,
    classic::lirs::SPEC,
    classic::sr_lru::SPEC,
    classic::lfu::CR_LFU,
    learned::cacheus::LECAR,
    learned::cacheus::CACHEUS,
    learned::cacheus::CACHEUS_ARC,
    learned::cacheus::CACHEUS_LIRS,
    #[cfg(feature = "onnx")]
    learned::alps::SPEC,
    #[cfg(feature = "gbdt")]
    learned::hr_cache::SPEC,
    #[cfg(feature = "train")]
    learned::raven::SPEC,
    #[cfg(feature = "train")]
    learned::caris::SPEC,
];

/// A build without these policies ignores their sections, so that one config file suits every build.
const OPTIONAL_SECTIONS: [&str; 4] = ["alps", "hr-cache", "raven", "caris"];

pub fn find(name: &str) -> anyhow::Result<&'static Spec> {
    POLICIES.iter().find(|spec| spec.name.eq_ignore_ascii_case(name.trim())).with_context(|| {
        let names: Vec<_> = POLICIES.iter().map(|spec| spec.name).collect();
        format!("unknown policy `{name}`: choose from {}", names.join(", "))
    })
}

/// The policies that take a model file, as words for a message.
pub fn model_readers() -> String {
    let names: Vec<_> = POLICIES.iter().filter(|spec| spec.reads_model).map(|spec| spec.name).collect();
    if names.is_empty() { "no policy of this build".into() } else { names.join(", ") }
}

/// Parses a config file's sections, with `POLICY.KEY=VALUE` assignments applied over them.
pub fn resolve_tuning(sections: toml::Table, assignments: &[String]) -> anyhow::Result<Tuning> {
    let mut tuning = Tuning::merge(sections, assignments)?;
    let known: Vec<&str> =
        POLICIES.iter().filter(|spec| spec.normalize_params.is_some()).map(|spec| spec.name).collect();
    if let Some(name) =
        tuning.sections().find(|name| !known.contains(name) && !OPTIONAL_SECTIONS.contains(name))
    {
        bail!("policy parameters: unknown field `{name}`, expected one of `{}`", known.join("`, `"));
    }
    for normalize in POLICIES.iter().filter_map(|spec| spec.normalize_params) {
        normalize(&mut tuning)?;
    }
    Ok(tuning)
}
