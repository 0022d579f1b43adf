//! Lays flags over variables, over the file, over an image's defaults. The lower layers are turned into flags,
//! so that one parser checks every value.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Args, Command, FromArgMatches};

use super::{Flags, Port};
use crate::text_file;

const PREFIX: &str = "FORECACHED_";

/// One key of a lower layer.
struct Setting {
    key: String,
    values: Vec<String>,
    /// The setting as the user would look for it.
    origin: String,
    layer: Layer,
}

/// Where settings came from, as far as that matters.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Origins {
    /// A line for each of the file's settings that lost.
    pub overridden: Vec<String>,
    /// The operator chose the HTTP address.
    pub is_http_chosen: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Layer {
    Variable,
    File,
    ImageDefault,
}

pub fn command() -> Command {
    Flags::augment_args(Command::new("forecached"))
        .no_binary_name(true)
        .args_override_self(true)
        .infer_long_args(true)
}

/// Returns the flags, and the file's sections of policy parameters.
pub fn merge(
    arguments: &[OsString],
    variables: &[(OsString, OsString)],
) -> Result<(Flags, toml::Table, Origins)> {
    let command = command();
    let given = command.clone().try_get_matches_from(arguments).map_err(|error| anyhow!(cause(&error)))?;
    let mut settings = from_variables(variables)?;
    let file = Flags::from_arg_matches(&given)?.config.or_else(|| {
        settings.iter().find(|setting| setting.key == "config").map(|setting| setting.values.concat().into())
    });
    let sections = file.map(|file| from_file(&file, &mut settings)).transpose()?.unwrap_or_default();

    settings.sort_by_key(|setting| setting.layer);
    let (mut winners, mut merged, mut origins) = (HashMap::new(), arguments.to_vec(), Origins::default());
    for setting in &settings {
        let flag = command.get_arguments().find(|flag| flag.get_long() == Some(&setting.key)).with_context(
            || {
                let keys: Vec<_> = command.get_arguments().filter_map(Arg::get_long).collect();
                format!("{} is not a setting; the settings are {}", setting.origin, keys.join(", "))
            },
        )?;
        let words = as_flags(flag, setting).with_context(|| setting.origin.clone())?;
        if let Err(error) = command.clone().try_get_matches_from(&words) {
            bail!("{}: {}", setting.origin, cause(&error));
        }
        let is_given = given.value_source(flag.get_id().as_str()) == Some(ValueSource::CommandLine);
        let winner = if is_given { Some("the command line") } else { winners.get(&setting.key).copied() };
        // Policy parameters add up, each over the lower layer's. An empty list chooses nothing.
        if setting.key == "tune" || (winner.is_none() && !setting.values.is_empty()) {
            winners.insert(&setting.key, setting.origin.as_str());
            merged.splice(..0, words.into_iter().map(OsString::from));
        } else if let Some(winner) = winner.filter(|_| setting.layer == Layer::File && !words.is_empty()) {
            origins.overridden.push(format!("{winner} overrides {}", setting.origin));
        }
    }
    origins.is_http_chosen = given.contains_id("http")
        || settings.iter().any(|setting| setting.key == "http" && setting.layer != Layer::ImageDefault);
    let matches = command.try_get_matches_from(merged)?;
    let mut flags = Flags::from_arg_matches(&matches)?;
    if flags.udp_port != 0 && matches.value_source("port") == Some(ValueSource::DefaultValue) {
        flags.port = Port(flags.udp_port.into());
    }
    Ok((flags, sections, origins))
}

fn as_flags(flag: &Arg, Setting { key, values, .. }: &Setting) -> Result<Vec<String>> {
    let value = values.concat().trim().to_ascii_lowercase();
    let times = match flag.get_action() {
        ArgAction::Count => value.parse::<u8>().ok().context("it must be a number from 0 to 255")?,
        ArgAction::SetTrue => match value.as_str() {
            "true" | "yes" | "on" | "1" => 1,
            "false" | "no" | "off" | "0" => 0,
            _ => bail!("it must be true or false"),
        },
        ArgAction::Set if values.len() != 1 => bail!("it takes one value, not a list"),
        _ => return Ok(values.iter().map(|value| format!("--{key}={value}")).collect()),
    };
    Ok(vec![format!("--{key}"); times.into()])
}

fn cause(error: &clap::Error) -> String {
    error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned()
}

fn key_from(name: &str) -> String {
    name.trim().to_ascii_lowercase().replace('_', "-")
}

fn from_variables(variables: &[(OsString, OsString)]) -> Result<Vec<Setting>> {
    let mut settings = Vec::new();
    for (name, value) in variables {
        let Some(name) = name.to_str().and_then(|name| name.strip_prefix(PREFIX)) else { continue };
        let value = value.to_str().with_context(|| format!("{PREFIX}{name} is not UTF-8"))?;
        // Kubernetes sets these for every Service whose name starts with `forecached`.
        let is_service_link =
            value.starts_with("tcp://") || name.contains("SERVICE_") || name.contains("_TCP_");
        if !value.is_empty() && !is_service_link {
            let values = if name == "TUNE" {
                value.split(',').map(String::from).collect()
            } else {
                vec![value.into()]
            };
            let (key, layer) = name
                .strip_prefix("DEFAULT_")
                .map_or((name, Layer::Variable), |key| (key, Layer::ImageDefault));
            settings.push(Setting { key: key_from(key), values, origin: format!("{PREFIX}{name}"), layer });
        }
    }
    Ok(settings)
}

fn from_file(path: &Path, settings: &mut Vec<Setting>) -> Result<toml::Table> {
    let table = parse_toml(&text_file::read(path)?).with_context(|| path.display().to_string())?;
    let (mut sections, first) = (toml::Table::new(), settings.len());
    let plain = |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    for (name, value) in table {
        let (key, origin) = (key_from(&name), format!("{}: `{name}`", path.display()));
        if key == "config" {
            bail!("{origin}: a config file cannot name another");
        }
        if sections.contains_key(&key) || settings[first..].iter().any(|setting| setting.key == key) {
            bail!("{origin} is set twice, in different spellings");
        }
        match value {
            toml::Value::Table(section) => {
                let mut parameters = toml::Table::new();
                for (name, value) in section {
                    if parameters.insert(key_from(&name), value).is_some() {
                        bail!("{origin}: `{name}` is set twice, in different spellings");
                    }
                }
                sections.insert(key, parameters.into());
            }
            toml::Value::Array(values) => settings.push(Setting {
                key,
                values: values.iter().map(plain).collect(),
                origin,
                layer: Layer::File,
            }),
            value => settings.push(Setting { key, values: vec![plain(&value)], origin, layer: Layer::File }),
        }
    }
    Ok(sections)
}

/// Text that is pasted from a page has spaces, quotes and dashes that only look like TOML's.
fn parse_toml(text: &str) -> Result<toml::Table> {
    text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let index = before.matches('\n').count();
        let Some(stray) = text.lines().nth(index).and_then(first_stray) else { return error.into() };
        let kind = if stray.is_whitespace() {
            "a no-break or other special space".into()
        } else {
            format!("`{stray}`")
        };
        anyhow!(
            "line {}: {kind} (U+{:04X}) is outside a string: retype it with plain spaces, quotes and hyphens",
            index + 1,
            u32::from(stray)
        )
    })
}

/// The first character outside strings and comments that is not ASCII.
fn first_stray(line: &str) -> Option<char> {
    let mut quote = None;
    for character in line.chars() {
        match (quote, character) {
            (None, '#') => break,
            (None, '"' | '\'') => quote = Some(character),
            (None, _) if !character.is_ascii() => return Some(character),
            _ => quote = quote.filter(|&quote| quote != character),
        }
    }
    None
}
