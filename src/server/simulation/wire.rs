//! A client's side of the three protocols. Each exchange ends in a no-op, which frames its replies.

use base64::Engine;

use super::model::{Bytes, Command, Hit, Outcome, Reply};
use crate::store::Mode;

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Text,
    Meta,
    Binary,
}

/// One command, or a get of several keys. With no keys it is a command that changes no item.
pub struct Exchange {
    pub keys: Vec<String>,
    pub command: Command,
    pub is_quiet: bool,
}

/// A line and its value, or a packet's header with its extras, and its value.
pub type Response<'a> = (&'a [u8], &'a [u8]);

const NOOP: u8 = 0x0a;

fn packet(opcode: u8, opaque: usize, cas: u64, [extras, key, value]: [&[u8]; 3]) -> Vec<u8> {
    let lengths = [&(key.len() as u16).to_be_bytes()[..], &[extras.len() as u8, 0, 0, 0]].concat();
    let [body_len, opaque] =
        [extras.len() + key.len() + value.len(), opaque].map(|number| (number as u32).to_be_bytes());
    [&[0x80, opcode][..], &lengths, &body_len, &opaque, &cas.to_be_bytes(), extras, key, value].concat()
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

fn words(line: &[u8]) -> Vec<&str> {
    str::from_utf8(line).unwrap().split(' ').collect()
}

impl Dialect {
    pub fn encode(self, exchange: &Exchange) -> Vec<u8> {
        let keys = exchange.keys.iter().enumerate();
        let requests: Vec<_> = match self {
            Self::Binary if exchange.keys.is_empty() => vec![packet(0x10, 0, 0, [b"", b"items", b""])],
            _ if exchange.keys.is_empty() => {
                let lines =
                    ["stats slabs", "stats sizes", "version", "lru_crawler mgdump 3", "me 0:0", "bogus"];
                vec![format!("{}\r\n", fastrand::choice(lines).unwrap()).into()]
            }
            Self::Text => vec![text_request(exchange)],
            Self::Meta => keys.map(|(index, key)| meta_request(exchange, index, key)).collect(),
            Self::Binary => keys.map(|(index, key)| binary_request(exchange, index, key)).collect(),
        };
        [
            requests.concat(),
            if self == Self::Binary { packet(NOOP, 0, 0, [b""; 3]) } else { b"mn\r\n".into() },
        ]
        .concat()
    }

    /// The responses of the first exchange in `input`, and their length. `None` until they are complete.
    pub fn split(self, input: &[u8]) -> Option<(Vec<Response<'_>>, usize)> {
        let (mut responses, mut rest) = (Vec::new(), input);
        loop {
            let (head, value);
            if self == Self::Binary {
                let header = rest.get(..24)?;
                let whole = rest.split_off(..24 + number(&header[8..12]) as usize)?;
                (head, value) = whole.split_at(24 + usize::from(header[4]) + number(&header[2..4]) as usize);
            } else {
                head = rest.split_off(..memchr::memchr(b'\n', rest)? + 1)?.strip_suffix(b"\r\n").unwrap();
                value = match words(head)[..] {
                    ["VALUE", _, _, len, ..] | ["VA", len, ..] => {
                        rest.split_off(..len.parse::<usize>().unwrap() + 2)?.strip_suffix(b"\r\n").unwrap()
                    }
                    _ => b"",
                };
            }
            if head == b"MN" || head.starts_with(&[0x81, NOOP]) {
                return Some((responses, input.len() - rest.len()));
            }
            responses.push((head, value));
        }
    }

    /// An outcome for each key.
    pub fn decode(self, exchange: &Exchange, mut responses: Vec<Response>) -> Vec<Outcome> {
        let Exchange { keys, command, is_quiet } = exchange;
        let is_get = matches!(command, Command::Get { .. });
        let is_retrieval = self == Self::Text && matches!(command, Command::Get { with_value: true, .. });
        if keys.is_empty() {
            assert!(!responses.is_empty());
            return Vec::new();
        }
        assert!(!is_retrieval || responses.pop().is_some_and(|(line, _)| line == b"END"));
        let mut responses = responses.into_iter().peekable();
        let outcome = |(index, key): (usize, &String)| {
            let is_its_own = |&(head, _): &Response| match self {
                Self::Text => !is_retrieval || words(head)[1] == key,
                Self::Meta => !is_get || words(head).contains(&&*format!("O{index}")),
                Self::Binary => number(&head[12..16]) == index as u64,
            };
            match responses.next_if(is_its_own) {
                Some(response) if self == Self::Binary => binary_reply(command, response),
                Some(response) => text_reply(command, response),
                None if is_retrieval => Outcome::Replied(Reply::NotFound, None),
                None if !is_quiet => panic!("{command:?} of {key} got no reply"),
                None if self == Self::Text => Outcome::Executed,
                None => Outcome::Replied(if is_get { Reply::NotFound } else { Reply::Done }, None),
            }
        };
        let outcomes = keys.iter().enumerate().map(outcome).collect();
        assert!(responses.next().is_none(), "{command:?} got a reply too many");
        outcomes
    }
}

fn with_value(line: String, command: &Command) -> Vec<u8> {
    match command {
        Command::Store { value, .. } => [line.as_bytes(), b"\r\n", &value.0, b"\r\n"].concat(),
        _ => [line.as_bytes(), b"\r\n"].concat(),
    }
}

fn text_request(Exchange { keys, command, is_quiet }: &Exchange) -> Vec<u8> {
    let (key, end) = (keys.join(" "), if *is_quiet { " noreply" } else { "" });
    let line = match command {
        Command::Get { with_value: false, touch, .. } => format!("touch {key} {}{end}", touch.unwrap()),
        Command::Get { touch: Some(ttl), .. } => format!("gats {ttl} {key}"),
        Command::Get { .. } => format!("{} {key}", if fastrand::bool() { "get" } else { "gets" }),
        Command::Store { mode, value, flags, ttl, if_cas } => match if_cas {
            Some(cas) => format!("cas {key} {flags} {ttl} {} {cas}{end}", value.0.len()),
            None => {
                format!("{} {key} {flags} {ttl} {}{end}", format!("{mode:?}").to_lowercase(), value.0.len())
            }
        },
        Command::Count { up, by } => format!("{} {key} {by}{end}", if *up { "incr" } else { "decr" }),
        Command::Delete => format!("delete {key}{end}"),
        Command::MarkStale | Command::Empty => unreachable!("only the meta commands can"),
    };
    with_value(line, command)
}

fn meta_request(Exchange { command, is_quiet, .. }: &Exchange, index: usize, key: &str) -> Vec<u8> {
    let flag = |letter: &str, argument: Option<u64>| {
        argument.map_or(String::new(), |argument| format!(" {letter}{argument}"))
    };
    let (verb, flags) = match command {
        Command::Get { with_value, touch, vivify, .. } => (
            "mg",
            format!(
                "O{index} f c{}{}{}",
                if *with_value { " v" } else { "" },
                flag("T", *touch),
                flag("N", *vivify)
            ),
        ),
        Command::Store { mode, value, flags, ttl, if_cas } => {
            let letter = ["S", "E", "R", "A", "P"][*mode as usize];
            ("ms", format!("{} M{letter} F{flags} T{ttl} c{}", value.0.len(), flag("C", *if_cas)))
        }
        Command::Count { up, by } => ("ma", format!("v c D{by} M{}", if *up { "I" } else { "D" })),
        Command::Delete => ("md", "k".into()),
        Command::MarkStale => ("md", "I".into()),
        Command::Empty => ("md", "x".into()),
    };
    let (key, encoding) = if fastrand::u8(..4) == 0 {
        (base64::prelude::BASE64_STANDARD.encode(key), " b")
    } else {
        (key.into(), "")
    };
    with_value(format!("{verb} {key} {flags}{encoding}{}", if *is_quiet { " q" } else { "" }), command)
}

fn binary_request(Exchange { command, is_quiet, .. }: &Exchange, index: usize, key: &str) -> Vec<u8> {
    let (mut cas, mut value, word) = (0, &[][..], |number: u64| (number as u32).to_be_bytes().to_vec());
    // Each opcode is followed by its quiet form.
    let (opcodes, extras) = match command {
        Command::Get { with_value: false, touch, .. } => ([0x1c; 2], word(touch.unwrap())),
        Command::Get { touch: Some(ttl), .. } => ([0x1d, 0x1e], word(*ttl)),
        Command::Get { .. } => (if fastrand::bool() { [0x00, 0x09] } else { [0x0c, 0x0d] }, Vec::new()),
        Command::Store { mode, value: bytes, flags, ttl, if_cas } => {
            (cas, value) = (if_cas.unwrap_or(0), &bytes.0);
            let opcodes =
                [[0x01, 0x11], [0x02, 0x12], [0x03, 0x13], [0x0e, 0x19], [0x0f, 0x1a]][*mode as usize];
            (
                opcodes,
                if mode.concatenates() { Vec::new() } else { [word((*flags).into()), word(*ttl)].concat() },
            )
        }
        Command::Count { up, by } => (
            if *up { [0x05, 0x15] } else { [0x06, 0x16] },
            [&by.to_be_bytes()[..], &[0; 8], &[0xff; 4]].concat(),
        ),
        Command::Delete => ([0x04, 0x14], Vec::new()),
        Command::MarkStale | Command::Empty => unreachable!("only the meta commands can"),
    };
    packet(opcodes[usize::from(*is_quiet)], index, cas, [&extras, key.as_bytes(), value])
}

fn text_reply(command: &Command, (line, value): Response) -> Outcome {
    let words = words(line);
    let field = |letter| words[1..].iter().find_map(|word| word.strip_prefix(letter)?.parse::<u64>().ok());
    let lease = ["W", "X", "Z"].map(|flag| words[1..].contains(&flag));
    let (value, mut cas) = (Bytes(value.into()), field('c').filter(|&cas| cas != 0));
    let reply = match (words[0], command) {
        ("VALUE", _) => {
            cas = words.get(4).map(|cas| cas.parse().unwrap());
            Reply::Hit(Hit { value: Some(value), flags: words[2].parse().ok(), ..Hit::default() })
        }
        (code @ ("VA" | "HD"), Command::Get { .. }) => Reply::Hit(Hit {
            value: (code == "VA").then_some(value),
            flags: field('f').map(|flags| flags as u32),
            lease,
        }),
        ("VA", _) => Reply::Number(str::from_utf8(&value.0).unwrap().parse().unwrap()),
        ("TOUCHED", _) => Reply::Hit(Hit::default()),
        ("STORED" | "DELETED" | "HD", _) => Reply::Done,
        ("NOT_FOUND" | "NF" | "EN", _) => Reply::NotFound,
        ("NOT_STORED" | "NS", _) => Reply::NotStored,
        ("EXISTS" | "EX", _) => Reply::Exists,
        _ if line.ends_with(b"non-numeric value") => Reply::NotANumber,
        _ if line.ends_with(b"out of memory storing object") => Reply::Refused,
        (digits, _) => Reply::Number(digits.parse().unwrap_or_else(|_| panic!("{command:?} got {words:?}"))),
    };
    Outcome::Replied(reply, cas)
}

fn binary_reply(command: &Command, (head, value): Response) -> Outcome {
    let reply = match (head[7], command) {
        (0, Command::Get { with_value, .. }) => {
            let flags = Some(number(&head[24..28]) as u32);
            Reply::Hit(Hit { value: with_value.then(|| Bytes(value.into())), flags, ..Hit::default() })
        }
        (0, Command::Count { .. }) => Reply::Number(number(value)),
        (0, _) => Reply::Done,
        (1, Command::Store { mode: Mode::Replace, .. })
        | (2, Command::Store { mode: Mode::Add, .. })
        | (5, _) => Reply::NotStored,
        (1, _) => Reply::NotFound,
        (2, _) => Reply::Exists,
        (6, _) => Reply::NotANumber,
        (0x82, _) => Reply::Refused,
        (status, _) => panic!("{command:?} got status {status}"),
    };
    Outcome::Replied(reply, Some(number(&head[16..24])).filter(|&cas| cas != 0))
}
