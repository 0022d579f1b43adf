//! Reads a command line as leniently as memcached does, which uses `getopt` and `atoi`. Roles, modules and
//! charts rely on that: they pass shell redirections, empty words, and several options in one argument.

use std::ffi::OsString;

use anyhow::{Result, ensure};
use clap::{Arg, Command};

use super::layers::command;

/// The options whose loss would leave the cache more open than was asked.
const SECURITY_LETTERS: &str = "ZSYsFXW";
const SECURITY_SUBOPTIONS: [&str; 2] = ["ssl_", "drop_privileges"];
const PROGRAM_NAMES: [&str; 2] = ["memcached", "forecached"];

/// A command line that the strict parser accepts, if memcached would have.
#[derive(Default)]
pub struct CommandLine {
    pub arguments: Vec<OsString>,
    /// The text that was dropped.
    pub ignored: Vec<String>,
}

impl CommandLine {
    /// `words` come after the program's name. A stray word that may be meant as one of `subcommands` is kept,
    /// for the parser to reject.
    pub fn repair(words: &[OsString], subcommands: &[&str]) -> Result<Self> {
        let (command, mut line, mut words) = (command(), Self::default(), words.iter().enumerate());
        while let Some((position, word)) = words.next() {
            let text = word.to_string_lossy();
            if text == "--" {
                words.by_ref().for_each(|(_, word)| line.ignore(&word.to_string_lossy()));
            } else if !text.starts_with('-') || text == "-" {
                let is_name = text.starts_with(char::is_alphabetic) && !PROGRAM_NAMES.contains(&&*text);
                if (position == 0 && is_name) || subcommands.contains(&&*text) {
                    line.arguments.push(word.clone());
                } else {
                    line.ignore(&text);
                }
            } else {
                line.push_option(&command, word, || words.next().map(|(_, word)| word.clone()));
            }
        }
        for word in line.ignored.iter().flat_map(|text| text.split_whitespace()) {
            ensure!(
                !is_about_security(&command, word),
                "`{word}` would be ignored, and the cache left open: give each option an argument of its own"
            );
        }
        Ok(line)
    }

    fn ignore(&mut self, text: &str) {
        self.ignored.push(text.trim().to_owned());
    }

    fn push_option(&mut self, command: &Command, word: &OsString, next: impl FnOnce() -> Option<OsString>) {
        let Some((switches, flag, attached)) = word.to_str().and_then(|word| split_option(command, word))
        else {
            let is_verbose = word.to_string_lossy().starts_with("--verbose=");
            return self.arguments.push(if is_verbose { "-v".into() } else { word.clone() });
        };
        self.arguments.extend(switches.chars().map(|switch| format!("-{switch}").into()));
        let mut option = OsString::from(format!("--{}", flag.get_long().unwrap_or_default()));
        if let Some(value) = attached.map(OsString::from).or_else(next) {
            let repaired = match (flag.get_short(), value.to_str()) {
                (Some(letter), Some(text)) => self.repair_value(command, letter, text).map(OsString::from),
                _ => Some(value),
            };
            let Some(value) = repaired else { return };
            option.extend(["=".into(), value]);
        }
        self.arguments.push(option);
    }

    /// `None` drops the option.
    fn repair_value(&mut self, command: &Command, letter: char, text: &str) -> Option<String> {
        let is_valid =
            |text: &str| command.clone().try_get_matches_from([format!("-{letter}={text}")]).is_ok();
        let first_word = text.split_whitespace().next().unwrap_or_default();
        let in_range = |max: i64| leading_integer(text).clamp(1, max).to_string();
        let repaired = match letter {
            'l' => {
                let addresses = text.split([',', ';']).filter(|address| !address.trim().is_empty());
                return Some(addresses.collect::<Vec<_>>().join(",")).filter(|list| !list.is_empty());
            }
            'o' => {
                return Some(
                    text.split(',').map(|option| self.repair_extended(option)).collect::<Vec<_>>().join(","),
                );
            }
            'P' | 'u' if first_word.is_empty() => return None,
            'D' if !is_valid(text) => first_word.chars().take(1).collect(),
            _ if !"pUmctbRIa".contains(letter) || is_valid(text) => return Some(text.to_owned()),
            _ if is_valid(first_word) => first_word.to_owned(),
            'U' if leading_integer(text) == -1 => {
                // Any free port, which is then the TCP port too, unless `-p` follows.
                self.arguments.insert(0, "--port=-1".into());
                return None;
            }
            'U' => leading_integer(text).max(0).to_string(),
            'b' if leading_integer(text) < 0 => return None,
            'b' => in_range(1_000_000),
            'a' => {
                let digits = first_word.bytes().take_while(|digit| (b'0'..=b'7').contains(digit));
                format!("{:o}", digits.fold(0, |mask, digit| (mask << 3 | u32::from(digit - b'0')) & 0o777))
            }
            // memcached rejects these too, and the parser's message names what is allowed.
            _ if leading_integer(text) <= 0 => return Some(text.to_owned()),
            'm' => in_range(1 << 24),
            'c' => in_range(10_000_000),
            't' => in_range(1024),
            _ => in_range(i32::MAX.into()),
        };
        match text.trim().strip_prefix(&repaired) {
            Some(rest) => self.ignore(rest),
            None => self.ignore(&format!("-{letter} {text}, read as {repaired}")),
        }
        Some(repaired)
    }

    fn repair_extended(&mut self, option: &str) -> String {
        match option.trim().split_once('=') {
            Some((name @ "idle_timeout", value)) if value.parse::<u32>().is_err() => {
                let seconds = leading_integer(value).clamp(0, u32::MAX.into()).to_string();
                self.ignore(value.strip_prefix(&seconds).unwrap_or(value));
                format!("{name}={seconds}")
            }
            Some((name, value)) if let Some(end) = value.find(" -") => {
                self.ignore(&value[end..]);
                format!("{name}={}", &value[..end])
            }
            _ => option.to_owned(),
        }
    }
}

/// For a word whose option takes a value: the switches before it, as in `-dm64`, the option, and the value if
/// it is attached.
fn split_option<'a>(command: &'a Command, word: &'a str) -> Option<(&'a str, &'a Arg, Option<&'a str>)> {
    let with_values = || command.get_arguments().filter(|flag| flag.get_action().takes_values());
    if let Some(long) = word.strip_prefix("--") {
        // Helm charts join a flag and its value with a space.
        let (name, value) =
            long.split_once(['=', ' ']).map_or((long, None), |(name, value)| (name, Some(value)));
        let is_named = |flag: &&Arg| {
            flag.get_long() == Some(name) || flag.get_all_aliases().is_some_and(|all| all.contains(&name))
        };
        let mut by_prefix =
            command.get_arguments().filter(|flag| flag.get_long().is_some_and(|long| long.starts_with(name)));
        let flag = command
            .get_arguments()
            .find(is_named)
            .or(by_prefix.next().filter(|_| by_prefix.next().is_none()))?;
        return flag.get_action().takes_values().then_some(("", flag, value));
    }
    let (at, flag) = word
        .char_indices()
        .find_map(|(at, letter)| Some((at, with_values().find(|flag| flag.get_short() == Some(letter))?)))?;
    let value = &word[at + 1..];
    Some((&word[1..at], flag, (!value.is_empty()).then(|| value.strip_prefix('=').unwrap_or(value))))
}

fn is_about_security(command: &Command, word: &str) -> bool {
    let secures = |flag: &&Arg| flag.get_short().is_some_and(|letter| SECURITY_LETTERS.contains(letter));
    let mut options = command.get_arguments().filter(secures);
    let is_named = match (word.strip_prefix("--"), word.strip_prefix('-')) {
        (Some(long), _) => {
            let name = long.split('=').next().unwrap_or_default();
            !name.is_empty() && options.any(|flag| flag.get_long().is_some_and(|full| full.starts_with(name)))
        }
        (_, Some(letters)) => {
            let len = split_option(command, word).map_or(letters.len(), |(switches, ..)| switches.len() + 1);
            letters[..len].contains(|letter| SECURITY_LETTERS.contains(letter))
        }
        _ => false,
    };
    is_named
        || word.split(',').any(|part| {
            SECURITY_SUBOPTIONS.iter().any(|name| part.trim_start_matches("-o").starts_with(name))
        })
}

/// As C's `atoi`, but saturating.
fn leading_integer(text: &str) -> i64 {
    let text = text.trim_start();
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text).bytes().take_while(u8::is_ascii_digit);
    let magnitude =
        digits.fold(0i64, |sum, digit| sum.saturating_mul(10).saturating_add((digit - b'0').into()));
    if text.starts_with('-') { -magnitude } else { magnitude }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn repair(words: &[&str]) -> Result<(String, String)> {
        let line = CommandLine::repair(&words.iter().map(Into::into).collect::<Vec<_>>(), &["simulate"])?;
        Ok((line.arguments.join(" ".as_ref()).into_string().unwrap(), line.ignored.join("|")))
    }

    #[test]
    fn a_value_is_read_as_memcached_reads_it_and_the_rest_is_reported() {
        for (words, arguments, ignored) in [
            (
                &["-dm64", ">>", "/var/log/m.log", "2>&1"][..],
                "-d --memory-limit=64",
                ">>|/var/log/m.log|2>&1",
            ),
            (&["-m 256 -I 10m", "-m", "1 GiB"], "--memory-limit=256 --memory-limit=1 GiB", "-I 10m"),
            (&["--keep a=*", "--keep=a b"], "--keep=a=* --keep=a b", ""),
            (&["-l", "a;b,", "-l", "", "-P", ""], "--listen=a,b", ""),
            (
                &["--thr=4x", "-c", "99999999999"],
                "--threads=4 --conn-limit=10000000",
                "x|-c 99999999999, read as 10000000",
            ),
            (&["-o", "modern,idle_timeout=5m"], "--extended=modern,idle_timeout=5", "m"),
            (&["memcached", "--verbose=2", "--", "-x"], "-v", "memcached|-x"),
            (&["simulat", "-v", "simulate"], "simulat -v simulate", ""),
        ] {
            assert_eq!(repair(words).unwrap(), (arguments.into(), ignored.into()));
        }
    }

    #[test]
    fn a_security_option_is_never_ignored() {
        for words in [
            &["-m 64 -Z"][..],
            &[" -S"],
            &["-m 64 -vZ"],
            &["-m 64 --enable-ss"],
            &["-m 64 -o ssl_verify_mode=2"],
            &["-t 2 -s/run/a"],
            &["-o", "hashpower=20 -Y users"],
            &["--", "--enable-ssl"],
        ] {
            assert!(repair(words).unwrap_err().to_string().contains("left open"), "{words:?}");
        }
    }
}
