use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;

/// Fills in a shape: `#` is a number, `%` a hex digest, `&` a base-36 token, `^` a base-64 one, `@` one of
/// 500 names, `~` a random word, and `=` an at sign.
fn instance(shape: &str, random: &mut Rng) -> Vec<u8> {
    const BASE64: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let word = |random: &mut Rng| (0..7).map(|_| random.lowercase()).collect::<String>();
    let fill = |character| match character {
        '#' => random.u32(..1_000_000).to_string(),
        '%' => format!("{:032x}", random.u128(..)),
        '&' => (0..32).map(|_| random.digit(36)).collect(),
        '^' => (0..43).map(|_| char::from(BASE64[random.usize(..64)])).collect(),
        '@' => word(&mut Rng::with_seed(500f64.powf(random.f64()) as u64)),
        '~' => word(random),
        '=' => "@".into(),
        other => other.to_string(),
    };
    shape.chars().map(fill).collect::<String>().into_bytes()
}

/// Writes each shape as often as its weight says.
fn learn(shapes: &[(&str, u32)], writes: usize) -> Families {
    let (families, mut random) = (Families::inline(RetentionRules::default()), Rng::with_seed(1));
    let weighted: Vec<_> = shapes.iter().flat_map(|&(shape, weight)| vec![shape; weight as usize]).collect();
    let mut classifier = families.classifier();
    for _ in 0..writes {
        classifier.classify_and_sample(&instance(weighted[random.usize(..weighted.len())], &mut random));
    }
    classifier.flush();
    families
}

fn labels_of(families: &Families, shape: &str) -> Vec<String> {
    let (templates, mut random) = (families.templates().get().unwrap(), Rng::with_seed(2));
    let labels = (0..100).map(|_| templates.label(&instance(shape, &mut random)).to_owned());
    labels.collect::<BTreeSet<_>>().into_iter().collect()
}

fn assert_learned(cases: &[(&str, u32, &str)]) {
    let families =
        learn(&cases.iter().map(|&(shape, weight, _)| (shape, weight)).collect::<Vec<_>>(), 150_000);
    for (shape, _, label) in cases {
        assert_eq!(labels_of(&families, shape), [*label], "{shape}");
    }
}

#[test]
fn the_keys_of_real_applications_get_their_templates() {
    assert_learned(&[
        (
            ":1:views.decorators.cache.cache_page..GET.%.%.en-us.UTC",
            30,
            ":1:views.decorators.cache.cache_page..GET.*.en-us.UTC*",
        ),
        (":1:template.cache.sidebar.%", 20, ":1:template.cache.sidebar.*"),
        (":1:product:#", 200, ":1:product:*"),
        (":1:django.contrib.sessions.cache&", 1, ":1:django.contrib.sessions.cache*"),
    ]);
    assert_learned(&[
        ("shop:views/products/show:%/products/#-#", 100, "shop:views/products/show:*/products/*"),
        ("shop:_session_id:2::%", 1, "shop:_session_id:*"),
        ("shop:rack::attack:#:req/ip:#.#", 10, "shop:rack::attack:*:req/ip:*"),
    ]);
    assert_learned(&[
        ("WANCache:wiki:page:0:%", 50, "WANCache:wiki:page:*"),
        ("wiki:pcache:idhash:#-0!canonical", 20, "wiki:pcache:idhash:*!canonical*"),
        ("wiki:MWSession:&", 1, "wiki:MWSession:*"),
    ]);
    assert_learned(&[("wp_:posts:#", 5, "wp_:posts:*"), ("wp_:post_meta:#", 5, "wp_:post_meta:*")]);
    assert_learned(&[
        ("memc.sess.key.&", 1, "memc.sess.key.*"),
        ("memc.sess.key.lock.&", 1, "memc.sess.key.lock.*"),
    ]);
}

#[test]
fn tenants_and_hashes_before_the_telling_word_are_wildcards() {
    assert_learned(&[("@|cart|#", 50, "*|cart|*"), ("@|token|^", 1, "*|token|*")]);
    assert_learned(&[("app/%/7/page/#", 50, "app/*/page/*"), ("app/~/session/~", 1, "app/*/session/*")]);
}

#[test]
fn a_rare_family_is_found_under_a_busy_one() {
    assert_learned(&[("app:#", 600, "app:*"), ("app:session:%", 1, "app:session:*")]);
}

#[test]
fn no_identifier_becomes_a_label() {
    for (shape, label) in [("%", "*"), ("^", "*"), ("~", "*"), ("user:@:#", "user:*"), ("sess_^", "sess_*")] {
        assert_learned(&[(shape, 1, label)]);
    }
    assert_learned(&[("inbox:alice.smith=example.org:#", 1, "inbox:*:*")]);
    assert_learned(&[
        ("limit:dwtgmlqucavltalsfyxaaoyj:#", 1, "limit:*:*"),
        ("api:live_abQd7x9Kp2:#", 1, "api:live_*"),
    ]);
    assert_learned(&[("feed:alice:#", 1, "feed:*"), ("feed:~:1", 9, "feed:*")]);
    assert_learned(&[("build:9f86d081884c7d65:asset:#", 1, "build:*:asset:*")]);
}

#[test]
fn random_tokens_and_row_numbers_under_one_template_are_separate_families() {
    let mut classifier = learn(&[("app:#", 1), ("app:%", 1)], 1000).classifier();
    assert_eq!(classifier.classify(b"app:1"), classifier.classify(b"app:123456"));
    assert_ne!(classifier.classify(b"app:1"), classifier.classify(b"app:9f86d081884c7d659a2feaa0c55ad015"));
}

#[test]
fn memory_is_bounded_whatever_the_keys() {
    let (families, mut random) = (Families::inline(RetentionRules::default()), Rng::with_seed(1));
    let mut classifier = families.classifier();
    for step in 0..100_000 {
        let key: Vec<u8> = if step % 2 == 0 {
            (0..random.usize(..=250)).map(|_| random.u8(..)).collect()
        } else {
            let last = random.u8(..);
            (0..40).flat_map(|_| [b'x', b'y', b'g' + random.u8(..4), b':']).chain([last]).collect()
        };
        classifier.classify_and_sample(&key);
        Outline::of(&key);
        assert!(families.runtime.memory() < 2 << 20);
    }
    assert!(families.templates().get().unwrap().nodes.len() <= templates::MAX_NODES);
    assert_eq!(families.runtime.counters().failures.get(), 0);
}

#[test]
fn an_exported_model_gives_the_same_templates() {
    let (old, new) = (learn(&[("app:page:#", 9), ("app:session:%", 1)], 5000), learn(&[("other:#", 1)], 100));
    new.runtime.import_model(&old.runtime.export_model().unwrap()).unwrap();
    assert_eq!(new.templates().get(), old.templates().get());
    assert_eq!(labels_of(&new, "app:session:%"), ["app:session:*"]);
}

#[test]
fn patterns_mark_the_keys_that_match_whole_and_keep_prevails() {
    use Retention::{Kept, Refillable};
    let rules = RetentionRules::new(&["*:session:*".into(), "code?".into()], &["a:*".into()]).unwrap();
    let mut classifier = Families::inline(rules).classifier();
    let retention = |key: &str| Retention::of(classifier.classify(key.as_bytes()));
    assert_eq!(
        ["a:session:1", "code7", "session:1", "code77", "a:log:1"].map(retention),
        [Some(Kept), Some(Kept), None, None, Some(Refillable)]
    );
    assert!(KeyPatterns::new(&["a\\b".into()]).is_err() && KeyPatterns::new(&[" ".into()]).is_err());
}
