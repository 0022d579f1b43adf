//! Writes requests and counts replies, in each protocol.

use anyhow::{Result, bail, ensure};

pub const KEY_LEN: usize = 20;
/// From here on, keys are of several families under one namespace, by their remainder.
pub const FIRST_NAMESPACED_KEY: usize = KINDS << 48;
pub const KINDS: usize = 16;
const BINARY_HEADER_LEN: usize = 24;
const GET: u8 = 0x00;
const SET: u8 = 0x01;
const GET_QUIET: u8 = 0x09;
const NOOP: u8 = 0x0a;

fn key(number: usize) -> [u8; KEY_LEN] {
    let mut key = *b"key:0000000000000000";
    if number >= FIRST_NAMESPACED_KEY {
        key[..9].copy_from_slice(b"app:kind:");
        key[7] = b'a' + (number % KINDS) as u8;
    }
    let number = number % FIRST_NAMESPACED_KEY;
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(number).as_bytes();
    key[KEY_LEN - digits.len()..].copy_from_slice(digits);
    key
}

#[derive(Clone, Copy)]
pub enum Protocol {
    Text,
    Binary,
    Meta,
}

/// The first message in a buffer of replies.
pub struct Message {
    /// May extend past the bytes received so far.
    pub len: usize,
    pub ends_reply: bool,
    pub is_hit: bool,
}

fn put(out: &mut Vec<u8>, parts: &[&[u8]]) {
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

fn packet(out: &mut Vec<u8>, opcode: u8, extras: &[u8], key: &[u8], value: &[u8]) {
    let body_len = ((extras.len() + key.len() + value.len()) as u32).to_be_bytes();
    let start = [0x80, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, 0];
    put(out, &[&start, &body_len, &[0; 12], extras, key, value]);
}

impl Protocol {
    pub fn quiet_set(number: usize, exptime: u32, value: &[u8], out: &mut Vec<u8>) {
        let rest = format!(" 0 {exptime} {} noreply\r\n", value.len());
        put(out, &[b"set ", &key(number), rest.as_bytes(), value, b"\r\n"]);
    }

    pub fn set(self, number: usize, value: &[u8], out: &mut Vec<u8>) {
        let mut len = itoa::Buffer::new();
        let len = len.format(value.len()).as_bytes();
        match self {
            Self::Text => put(out, &[b"set ", &key(number), b" 0 0 ", len, b"\r\n", value, b"\r\n"]),
            Self::Meta => put(out, &[b"ms ", &key(number), b" ", len, b"\r\n", value, b"\r\n"]),
            Self::Binary => packet(out, SET, &[0; 8], &key(number), value),
        }
    }

    /// One request for all the keys, with one reply. For several, binary and meta clients send quiet
    /// gets and then a no-op.
    pub fn get(self, numbers: &[usize], out: &mut Vec<u8>) {
        let keys = numbers.iter().map(|&number| key(number));
        match (self, numbers) {
            (Self::Text, _) => {
                out.extend(b"get");
                keys.for_each(|key| put(out, &[b" ", &key]));
                out.extend(b"\r\n");
            }
            (Self::Meta, &[number]) => put(out, &[b"mg ", &key(number), b" v\r\n"]),
            (Self::Meta, _) => {
                keys.for_each(|key| put(out, &[b"mg ", &key, b" v q k\r\n"]));
                out.extend(b"mn\r\n");
            }
            (Self::Binary, &[number]) => packet(out, GET, &[], &key(number), &[]),
            (Self::Binary, _) => {
                keys.for_each(|key| packet(out, GET_QUIET, &[], &key, &[]));
                packet(out, NOOP, &[], &[], &[]);
            }
        }
    }

    /// `None` if more bytes are needed to tell. An error reply fails the benchmark.
    pub fn next_message(self, replies: &[u8]) -> Result<Option<Message>> {
        if let Self::Binary = self {
            let Some(header) = replies.first_chunk::<BINARY_HEADER_LEN>() else { return Ok(None) };
            let (opcode, status) = (header[1], header[7]);
            ensure!(status <= 1, "the server answered with status {status}");
            let len = BINARY_HEADER_LEN
                + u32::from_be_bytes([header[8], header[9], header[10], header[11]]) as usize;
            let is_hit = status == 0 && matches!(opcode, GET | GET_QUIET);
            return Ok(Some(Message { len, ends_reply: opcode != GET_QUIET, is_hit }));
        }
        let Some(end) = memchr::memchr(b'\n', replies) else { return Ok(None) };
        let (line, len) = (replies[..end].trim_ascii_end(), end + 1);
        let mut tokens = line.split(|&byte| byte == b' ');
        let value = |digits: Option<&[u8]>, ends_reply| {
            let push = |number, digit: &u8| number * 10 + usize::from(digit & 0xf);
            Message {
                len: len + digits.unwrap_or_default().iter().fold(0, push) + 2,
                ends_reply,
                is_hit: true,
            }
        };
        Ok(Some(match tokens.next().unwrap_or_default() {
            b"VALUE" => value(tokens.next_back(), false),
            b"VA" => value(tokens.next(), tokens.next().is_none()),
            b"END" | b"STORED" | b"EN" | b"HD" | b"MN" => Message { len, ends_reply: true, is_hit: false },
            _ => bail!("the server answered {}", line.escape_ascii()),
        }))
    }
}
