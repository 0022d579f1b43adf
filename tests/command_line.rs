//! Which command a command line runs.

use std::process::Command;

/// The config file is missing, so a line that reaches the server fails there, before it binds a port.
fn error_of(arguments: &[&str]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_forecached"));
    let output = command
        .args(arguments)
        .env("FORECACHED_CONFIG", folder.path().join("missing.toml"))
        .output()
        .unwrap();
    assert!(!output.status.success(), "{arguments:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn serve_is_the_same_as_no_command() {
    for arguments in [&[][..], &["serve"], &["-m", "8", ">>"], &["serve", "-m", "8", ">>"]] {
        assert!(error_of(arguments).contains("missing.toml"), "{arguments:?}");
    }
}

#[test]
fn a_command_that_is_not_the_first_argument_is_an_error() {
    for arguments in [&["serve", "serve"][..], &["serve", "serve", "-m", "8"], &["memcached", "serve"]] {
        let error = error_of(arguments);
        assert!(error.contains("must be the first argument"), "{arguments:?}: {error}");
    }
}
