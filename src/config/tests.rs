use super::*;

fn load(arguments: &[&str], variables: &[(&str, &str)], file: impl AsRef<[u8]>) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("my.toml");
    std::fs::write(&path, file).unwrap();
    let arguments: Vec<OsString> = arguments.iter().map(Into::into).collect();
    let mut variables: Vec<_> = variables.iter().map(|(name, value)| (name.into(), value.into())).collect();
    variables.push(("FORECACHED_CONFIG".into(), path.into()));
    let config = Config::load(&arguments, &variables).map_err(|error| format!("{error:#}"))?;
    Ok(Config { flags: Flags { config: None, tune: Vec::new(), ..config.flags }, ..config })
}

#[test]
fn flags_win_over_variables_which_win_over_the_file() {
    let variables = [("FORECACHED_PORT", "2"), ("FORECACHED_THREADS", "2"), ("FORECACHED_LISTEN", "::1,a:2")];
    let file = "port = 3\nthreads = 3\nconn_limit = 3\nverbose = 2\nlisten = ['b']";
    let flags = load(&["-p", "1"], &variables, file).unwrap().flags;
    assert_eq!((flags.port.0, flags.threads, flags.conn_limit, flags.verbose), (1, 2, 3, 2));
    let listen: Vec<_> = flags.listen.iter().map(|address| (address.host.as_str(), address.port)).collect();
    assert_eq!(listen, [("::1", None), ("a", Some(2))]);
}

#[test]
#[cfg(all(feature = "train", feature = "gbdt"))]
fn the_sample_file_shows_every_key_with_its_default() {
    use clap::Args;

    let sample = include_str!("../../config.toml");
    assert_eq!(load(&[], &[], sample), load(&[], &[], ""));
    let command = Flags::augment_args(clap::Command::new(""));
    let parameters = toml::Table::try_from(load(&[], &[], "").unwrap().tuning).unwrap();
    let parameters =
        parameters.values().flat_map(|section| section.as_table().unwrap().keys().map(String::as_str));
    let flags = command.get_arguments().filter(|flag| flag.get_help().is_some());
    for key in flags.filter_map(|flag| flag.get_long()).chain(parameters) {
        let is_shown =
            sample.lines().any(|line| line.trim_start_matches("# ").starts_with(&format!("{key} = ")));
        assert!(is_shown || ["config", "tune"].contains(&key), "{key}");
    }
}

#[test]
fn a_mistake_is_named_with_what_is_allowed() {
    let cases = [
        (load(&[], &[], "memory = 1"), ["my.toml: `memory`", "memory-limit, "]),
        (load(&["-t", "2"], &[], "threads = 0"), ["my.toml: `threads`", "from 1 to 1024"]),
        (load(&[], &[], "port = [1, 2]"), ["`port`", "one value"]),
        (load(&[], &[], "\nport ="), ["my.toml", "line 2"]),
        (load(&[], &[], b"\nuser = '\xe9'"), ["my.toml, line 2", "UTF-8"]),
        (load(&[], &[], "\nport =\u{a0}1"), ["my.toml: line 2", "no-break or other special space (U+00A0)"]),
        (load(&[], &[], "user\u{202f}= 'a'"), ["line 1", "U+202F"]),
        (load(&[], &[], "port = 1\n\u{200b}\n"), ["line 2", "U+200B"]),
        (load(&[], &[], "policy = \u{201c}lru\u{201d}"), ["line 1", "`\u{201c}` (U+201C)"]),
        (load(&[], &[], "user = '\u{e9}' x # \u{e9}"), ["my.toml", "TOML parse error"]),
        (load(&[], &[], "[raven]\nepochs = 1\nEpochs = 2"), ["`raven`", "set twice"]),
        (load(&[], &[], "[nonsense]"), ["my.toml", "nonsense"]),
        (load(&[], &[("FORECACHED_POLICY", "mru")], ""), ["FORECACHED_POLICY", "lru, fifo"]),
        (load(&[], &[("FORECACHED_PROT", "1")], ""), ["FORECACHED_PROT", "port, "]),
        (load(&["-m", "lots"], &[], ""), ["--memory-limit", "MiB"]),
        (load(&["-m", "2", "-I", "2m"], &[], ""), ["max-item-size", "half"]),
        (load(&["--http", "9151"], &[], ""), ["--http", "HOST:PORT"]),
        (load(&["-o", "proxy_config=a.lua"], &[], ""), ["proxy_config", "no proxy"]),
        (load(&["-o", "modem"], &[], ""), ["modem", "no such option"]),
        (load(&[], &[], "extended = ['idle_timeout=1m']"), ["idle_timeout", "seconds"]),
        (load(&["-o", "ssl_key=a.pem"], &[], ""), ["ssl_", "-Z"]),
        (load(&["-l", "mtls:localhost"], &[], ""), ["mtls:", "-Z"]),
        (load(&["-S"], &[], ""), ["-S", "MEMCACHED_SASL_PWDB"]),
        (load(&["-SYa", "-l", "proto[ascii]:localhost"], &[], ""), ["-S", "binary"]),
        (load(&["-Ya", "-B", "binary"], &[], ""), ["-Y", "ascii"]),
        (load(&["-a", "0788"], &[], ""), ["--unix-mask", "octal"]),
    ];
    for (result, expected) in cases {
        let message = result.unwrap_err();
        assert!(expected.iter().all(|part| message.contains(part)), "{message}");
    }
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let plain = load(&["-m 1024", "--thr=2", "--tune=raven.epochs=3", "--tune=caris.reward=hit"], &[], "");
    let text = "\u{feff}Memory_Limit = '1 GiB'\r\n\r\nTHREADS = \"2\"\r\n[Raven]\r\nEpochs = '3'\r\n[caris]\r\nreward = 'Hit'";
    assert_eq!(load(&[], &[], text), plain);
    assert_eq!(load(&[], &[], text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), plain);
    assert!(plain.is_ok());
}

#[test]
fn the_variables_of_a_kubernetes_service_are_not_settings() {
    let variables = [
        ("FORECACHED_PORT", "tcp://192.0.2.1:11211"),
        ("FORECACHED_SERVICE_HOST", "192.0.2.1"),
        ("FORECACHED_PORT_11211_TCP_PROTO", "tcp"),
    ];
    assert_eq!(load(&[], &variables, "").unwrap().flags.port.0, 11211);
}

#[test]
fn the_file_wins_over_the_defaults_of_an_image_and_an_override_of_it_is_reported() {
    let image = [("FORECACHED_DEFAULT_LISTEN", "*"), ("FORECACHED_DEFAULT_HTTP", "*:9151")];
    let plain = load(&[], &image, "listen = []").unwrap();
    assert!(plain.flags.listen[0].host == "*" && plain.flags.http.is_some() && !plain.origins.is_http_chosen);
    let chosen = load(&["-t", "2"], &image, "listen = ['a']\nhttp = 'off'\nthreads = 3").unwrap();
    assert_eq!((&*chosen.flags.listen[0].host, chosen.flags.http), ("a", Some(Http::Off)));
    let [note] = &chosen.origins.overridden[..] else { panic!("{:?}", chosen.origins) };
    assert!(note.starts_with("the command line overrides") && note.ends_with("`threads`"));
}

#[test]
fn a_prefix_that_is_unique_in_memcached_works() {
    let long = load(&["--port=1", "--conn-limit=2", "--threads=3", "--memory-limit=4"], &[], "").unwrap();
    assert_eq!(load(&["--po=1", "--con=2", "--t=3", "--memory-l=4"], &[], ""), Ok(long));
}
