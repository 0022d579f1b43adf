//! The flags of a meta command: each a letter, and for some an argument.

use crate::protocol::text::errors::BAD_FORMAT;
use crate::protocol::text::tokens::{Tokens, exptime, unsigned};

const MAX_FLAGS: u32 = 18;
const MAX_OPAQUE_LEN: usize = 32;
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";

pub struct Flags<'a> {
    pub tokens: Tokens<'a>,
    /// A bit mask of the letters given.
    given: u64,
    pub mode: Option<u8>,
    pub client_flags: u32,
    pub delta: u64,
    pub initial: u64,
    if_cas: u64,
    new_cas: u64,
    ttl: i64,
    vivify: i64,
    recache: i64,
}

const fn bit(letter: u8) -> u64 {
    1 << (letter % 64)
}

const RETURNS: u64 =
    bit(b'c') | bit(b'f') | bit(b'h') | bit(b'k') | bit(b'l') | bit(b's') | bit(b't') | bit(b'O');

impl<'a> Flags<'a> {
    #[inline(always)]
    pub fn new(tokens: Tokens<'a>) -> Self {
        Self {
            tokens,
            given: 0,
            mode: None,
            client_flags: 0,
            delta: 1,
            initial: 0,
            if_cas: 0,
            new_cas: 0,
            ttl: 0,
            vivify: 0,
            recache: 0,
        }
    }

    /// As in memcached, every command accepts every flag, and ignores those that do not apply.
    #[inline(always)]
    pub fn parse(&mut self) -> Result<(), &'static str> {
        let mut count = 0;
        for token in self.tokens.clone() {
            let (letter, argument) = (token[0], &token[1..]);
            match letter {
                b'b' | b'c' | b'f' | b'h' | b'k' | b'l' | b'q' | b's' | b't' | b'u' | b'v' | b'x' | b'I' => {}
                // Hints for proxies.
                b'P' | b'L' => {}
                b'O' if token.len() > MAX_OPAQUE_LEN => return Err("CLIENT_ERROR opaque token too long"),
                b'O' => {}
                b'M' => self.mode = Some(argument.first().copied().unwrap_or(b' ')),
                b'T' => self.ttl = exptime(argument).ok_or(BAD_TOKEN)?,
                b'N' => self.vivify = exptime(argument).ok_or(BAD_TOKEN)?,
                b'R' => self.recache = exptime(argument).ok_or(BAD_TOKEN)?,
                b'F' => self.client_flags = unsigned(argument).ok_or(BAD_FORMAT)?,
                b'C' => self.if_cas = unsigned(argument).ok_or(BAD_TOKEN)?,
                b'E' => self.new_cas = unsigned(argument).ok_or(BAD_TOKEN)?,
                b'D' => self.delta = unsigned(argument).ok_or("CLIENT_ERROR invalid numeric delta value")?,
                b'J' => {
                    self.initial = unsigned(argument).ok_or("CLIENT_ERROR invalid numeric initial value")?
                }
                _ => return Err("CLIENT_ERROR invalid flag"),
            }
            if self.has(letter) {
                return Err("CLIENT_ERROR duplicate flag");
            }
            (self.given, count) = (self.given | bit(letter), count + 1);
        }
        if count > MAX_FLAGS { Err("CLIENT_ERROR options flags are too long") } else { Ok(()) }
    }

    #[inline(always)]
    pub fn has(&self, letter: u8) -> bool {
        self.given & bit(letter) != 0
    }

    /// Whether any flag requests a field in the reply.
    #[inline(always)]
    pub fn wants_returns(&self) -> bool {
        self.given & RETURNS != 0
    }

    /// The usual case for pipelined quiet gets, which match replies by key.
    #[inline(always)]
    pub fn wants_only_plain_key(&self) -> bool {
        self.given & (RETURNS | bit(b'b')) == bit(b'k')
    }

    /// Whether `first` comes before `second`. Flags apply in the order given.
    pub fn precedes(&self, first: u8, second: u8) -> bool {
        self.tokens.clone().skip_while(|token| token[0] != first).any(|token| token[0] == second)
    }

    /// The argument of `T`, `N` or `R`.
    #[inline(always)]
    pub fn exptime(&self, letter: u8) -> Option<i64> {
        self.has(letter).then_some(match letter {
            b'T' => self.ttl,
            b'N' => self.vivify,
            _ => self.recache,
        })
    }

    #[inline(always)]
    pub fn if_cas(&self) -> Option<u64> {
        self.has(b'C').then_some(self.if_cas)
    }

    #[inline(always)]
    pub fn new_cas(&self) -> Option<u64> {
        // Zero is no CAS number, so it asks for a fresh one.
        Some(self.new_cas).filter(|&cas| cas != 0)
    }
}
