//! Writes requests and counts replies, in each protocol.

use std::io::Write;

use anyhow::{Result, bail};

pub const KEY_LEN: usize = 20;

fn key(number: usize) -> [u8; KEY_LEN] {
    let mut key = *b"key:0000000000000000";
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(number).as_bytes();
    key[KEY_LEN - digits.len()..].copy_from_slice(digits);
    key
}

#[derive(Clone, Copy)]
pub enum Dialect {
    Text,
}

/// The first part of some replies.
pub struct Part {
    /// It may reach past the bytes that have come so far.
    pub len: usize,
    pub ends_reply: bool,
    pub is_hit: bool,
}

impl Dialect {
    pub fn quiet_set(number: usize, value: &[u8], out: &mut Vec<u8>) {
        text_set(number, value, " noreply", out);
    }

    pub fn set(self, number: usize, value: &[u8], out: &mut Vec<u8>) {
        text_set(number, value, "", out);
    }

    /// One request for all the keys, with one reply.
    pub fn get(self, numbers: &[usize], out: &mut Vec<u8>) {
        out.extend(b"get");
        for &number in numbers {
            out.push(b' ');
            out.extend(key(number));
        }
        out.extend(b"\r\n");
    }

    /// `None` if more bytes are needed to tell. An error reply fails the benchmark.
    pub fn next_part(self, replies: &[u8]) -> Result<Option<Part>> {
        let Some(end) = memchr::memchr(b'\n', replies) else { return Ok(None) };
        let (line, len) = (replies[..end].trim_ascii_end(), end + 1);
        let last_number = || {
            let digits = line.rsplit(|&byte| byte == b' ').next().unwrap_or_default();
            digits.iter().fold(0, |number, digit| number * 10 + usize::from(digit & 0xf))
        };
        Ok(Some(match line {
            [b'V', b'A', b'L', ..] => Part { len: len + last_number() + 2, ends_reply: false, is_hit: true },
            b"END" | b"STORED" => Part { len, ends_reply: true, is_hit: false },
            _ => bail!("the server answered {}", line.escape_ascii()),
        }))
    }
}

fn text_set(number: usize, value: &[u8], noreply: &str, out: &mut Vec<u8>) {
    out.extend(b"set ");
    out.extend(key(number));
    write!(out, " 0 0 {}{noreply}\r\n", value.len()).expect("a vector takes any write");
    out.extend(value);
    out.extend(b"\r\n");
}
