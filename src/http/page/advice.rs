//! The status page's advice, and the trials of compression behind it.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::html::{bytes, key, section};
use crate::insight::advice::{self, Advice};
use crate::insight::{FamilyReport, Insight, client_compression};
use crate::server::Server;
use crate::store::Seconds;

const SECONDS_BETWEEN_TRIALS: Seconds = 60;

/// Empty if there is none.
pub fn render(
    server: &Arc<Server>,
    insight: &Insight,
    families: &BTreeMap<String, FamilyReport>,
    on_size: Option<Advice>,
) -> String {
    start_trials_if_due(server, insight, families);
    let on_size = on_size.filter(|advice| *advice != Advice::TooLarge || !advice::evicts_state(families));
    let all = advice::on_families(families, &insight.trials.lock().results).into_iter().chain(on_size);
    let items: String = all.map(|advice| format!("<li>{}</li>", describe(&advice, server))).collect();
    if items.is_empty() { items } else { section("Advice", &format!("<ul>{items}</ul>")) }
}

/// They run only while somebody looks at the page, which shows them when it is next loaded.
fn start_trials_if_due(server: &Arc<Server>, insight: &Insight, families: &BTreeMap<String, FamilyReport>) {
    let (labels, now): (Vec<String>, _) =
        (advice::incompressible(families).map(Into::into).collect(), server.store.clock.now());
    let trials = &mut *insight.trials.lock();
    trials.results.retain(|label, _| labels.contains(label));
    let wait = if trials.labels == labels { SECONDS_BETWEEN_TRIALS } else { SECONDS_BETWEEN_TRIALS / 12 };
    if labels.is_empty()
        || !server.config.compresses()
        || trials.started.is_some_and(|then| now < then + wait)
    {
        return;
    }
    (trials.started, trials.labels) = (Some(now), labels.clone());
    let server = Arc::clone(server);
    let run = move || {
        let measure =
            |label: String| client_compression::measure(&server.store, &label).map(|trial| (label, trial));
        let results = labels.into_iter().filter_map(measure).collect();
        server.insight.as_ref().map(|insight| insight.trials.lock().results = results)
    };
    std::thread::Builder::new().name("advice".into()).spawn(run).ok();
}

fn describe(advice: &Advice, server: &Server) -> String {
    let resize = |factor: f64| match &server.store.flash {
        None => {
            format!("<code>-m {:.0}</code>", (factor * (server.store.memory_limit() >> 20) as f64).ceil())
        }
        Some(_) => format!("{factor} times both <code>-m</code> and the flash"),
    };
    match *advice {
        Advice::NeverRead { family, memory, pattern } => {
            let obeys_patterns = server.eviction.load().policy.obeys_key_patterns;
            let setting = pattern.filter(|_| obeys_patterns).map(|pattern| key(pattern.as_bytes()));
            format!(
                "{} holds {}, and is never read. Unless it marks what has been done, as a lock does, stop writing it{}.",
                key(family.as_bytes()),
                bytes(memory),
                setting.map_or(String::new(), |pattern| format!(
                    ", or if it can be lost, let it go first with <code>--refillable</code> '{pattern}'"
                ))
            )
        }
        Advice::ClientCompresses { family, memory_factor, bandwidth_factor } => format!(
            "Clients compress {}. Left to the server, a sample of its values took {:.0}% less memory, and \
             {bandwidth_factor:.1} times the bandwidth. Turn the client's compression off: <code>compress: false</code> \
             in Dalli and Rails, <code>Memcached::OPT_COMPRESSION</code> in PHP. The gain shows \
             once the memory is two thirds full.",
            key(family.as_bytes()),
            100.0 * (1.0 - memory_factor)
        ),
        Advice::TooSmall(spared) => {
            format!(
                "The cache is too small: {} would spare about {:.0}% of the misses.",
                resize(2.0),
                100.0 * spared
            )
        }
        Advice::TooLarge => format!(
            "The cache is larger than recent traffic needs: {} would miss no more than 5% more. Look again at the \
             busiest time, and mind sessions that are idle for long.",
            resize(0.5)
        ),
    }
}
