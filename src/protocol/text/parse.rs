//! Command lines to requests.

use super::meta::Verb;
use super::words::{Words, exptime, unsigned};
use super::{BAD_FORMAT, Command, Request, Retrieval, Text};
use crate::protocol::{Body, Frame};
use crate::store::{Key, LONGEST_KEY, Mode, Store};

const LONGEST_LINE: usize = 2 << 10;
/// Room for 16,000 keys of the greatest length.
const LONGEST_RETRIEVAL: usize = 4 << 20;
const BAD_EXPTIME: &str = "CLIENT_ERROR invalid exptime argument";

type Parsed<'a> = Result<(Key<'a>, Command<'a>), &'static str>;

fn keyless(command: Command, head_len: usize) -> Frame<Request> {
    Frame { request: Request { key: None, command, noreply: false }, head_len, body: Body::None }
}

impl Text {
    #[inline(always)]
    pub(super) fn parse_line<'a>(
        &mut self,
        input: &'a [u8],
        seen: usize,
        store: &Store,
    ) -> Option<Frame<Request<'a>>> {
        let end = memchr::memchr(b'\n', &input[seen..]).map(|end| seen + end + 1);
        let line = &input[..end.unwrap_or(input.len())];
        if line.len() > LONGEST_LINE && is_too_long(line) {
            return Some(keyless(Command::Close("CLIENT_ERROR line too long\r\n"), line.len()));
        }
        end?;

        let mut words = Words::new(line);
        let mut body = Body::None;
        let name = words.next().unwrap_or_default();
        let arguments = words.clone();
        let parsed = match name {
            b"get" | b"gets" | b"gat" | b"gats" => {
                return Some(match self.start_retrieval(name, &mut words) {
                    Ok(()) => {
                        self.line_left = line.len() as u32;
                        self.next_key(line, words.rest().as_ptr().addr() - line.as_ptr().addr(), store)
                    }
                    Err(error) => keyless(Command::Say(error), line.len()),
                });
            }
            b"" => return Some(keyless(Command::Say(BAD_FORMAT), line.len())),
            b"mg" => return Some(meta(Verb::Get, words, line.len(), store)),
            b"ms" => return Some(meta(Verb::Set, words, line.len(), store)),
            b"md" => return Some(meta(Verb::Delete, words, line.len(), store)),
            b"ma" => return Some(meta(Verb::Arithmetic, words, line.len(), store)),
            b"me" => return Some(meta(Verb::Debug, words, line.len(), store)),
            b"mn" => return Some(keyless(Command::Say("MN"), line.len())),
            b"set" => storage(Mode::Set, false, words, store, &mut body),
            b"add" => storage(Mode::Add, false, words, store, &mut body),
            b"replace" => storage(Mode::Replace, false, words, store, &mut body),
            b"append" => storage(Mode::Append, false, words, store, &mut body),
            b"prepend" => storage(Mode::Prepend, false, words, store, &mut body),
            b"cas" => storage(Mode::Set, true, words, store, &mut body),
            b"incr" | b"decr" => key_and_number(words, store, |number| {
                let by = unsigned(number).ok_or("CLIENT_ERROR invalid numeric delta argument")?;
                Ok(Command::Adjust { up: name == b"incr", by })
            }),
            b"touch" => key_and_number(words, store, |number| {
                Ok(Command::Touch { exptime: exptime(number).ok_or(BAD_EXPTIME)? })
            }),
            b"delete" => delete(words, store),
            _ => return Some(keyless(Command::Admin(line), line.len())),
        };
        // `noreply` alone is a key.
        let noreply = arguments.ends_in_noreply() && arguments.count() > 1;
        let (key, command) =
            parsed.map_or_else(|error| (None, Command::Say(error)), |(key, command)| (Some(key), command));
        Some(Frame { request: Request { key, command, noreply }, head_len: line.len(), body })
    }

    /// Checks every key first, because one that is too long fails the whole retrieval.
    #[inline(always)]
    fn start_retrieval(&mut self, name: &[u8], words: &mut Words) -> Result<(), &'static str> {
        let touch = if name[1] == b'a' { Some(words.next().ok_or(BAD_FORMAT)?) } else { None };
        if words.rest().is_empty() {
            return Err(BAD_FORMAT);
        }
        let touch = touch.map(|word| exptime(word).ok_or(BAD_EXPTIME)).transpose()?;
        if has_long_word(words.rest()) {
            return Err(BAD_FORMAT);
        }
        self.retrieval = Retrieval { with_cas: name.len() == 4, touch };
        Ok(())
    }

    /// The key of the current retrieval that stands at `start`.
    #[inline(always)]
    pub(super) fn next_key<'a>(
        &mut self,
        input: &'a [u8],
        start: usize,
        store: &Store,
    ) -> Frame<Request<'a>> {
        let line = &input[..self.line_left as usize];
        let mut words = Words::new(&line[start..]);
        let key = store.key(words.next().unwrap_or_default());
        let is_last = words.rest().is_empty();
        let head_len = if is_last { line.len() } else { words.rest().as_ptr().addr() - line.as_ptr().addr() };
        self.line_left -= head_len as u32;
        let command = Command::Get { retrieval: self.retrieval, is_last };
        Frame { request: Request { key: Some(key), command, noreply: false }, head_len, body: Body::None }
    }
}

#[cold]
fn is_too_long(line: &[u8]) -> bool {
    let is_retrieval =
        matches!(Words::new(&line[..LONGEST_LINE]).next(), Some(b"get" | b"gets" | b"gat" | b"gats"));
    !is_retrieval || line.len() > LONGEST_RETRIEVAL
}

/// Hops from each word's start to the last space that the longest key could reach.
#[inline(always)]
fn has_long_word(mut words: &[u8]) -> bool {
    while let Some(reach) = words.get(..=LONGEST_KEY) {
        let Some(space) = reach.iter().rposition(|&byte| byte == b' ') else { return true };
        words = &words[space + 1..];
    }
    false
}

#[inline(always)]
fn checked_key<'a>(word: &'a [u8], store: &Store) -> Result<Key<'a>, &'static str> {
    if word.len() > LONGEST_KEY { Err(BAD_FORMAT) } else { Ok(store.key(word)) }
}

/// The next `N` words, which at most `optional` more may follow.
#[inline(always)]
fn arguments<'a, const N: usize>(
    words: &mut Words<'a>,
    optional: usize,
) -> Result<[&'a [u8]; N], &'static str> {
    let arguments = std::array::from_fn(|_| words.next().unwrap_or_default());
    let is_whole = arguments.last().is_some_and(|last: &&[u8]| !last.is_empty());
    if is_whole && words.clone().nth(optional).is_none() { Ok(arguments) } else { Err(BAD_FORMAT) }
}

#[inline(always)]
fn storage<'a>(
    mode: Mode,
    has_cas: bool,
    mut words: Words<'a>,
    store: &Store,
    body: &mut Body,
) -> Parsed<'a> {
    let [key, flags, time, len] = arguments(&mut words, 1 + usize::from(has_cas))?;
    let if_cas = has_cas.then(|| words.next().unwrap_or_default());
    let len = value_len(len).ok_or(BAD_FORMAT)?;
    // Once the length is known, the value of a bad line is never mistaken for commands.
    *body = Body::Skip(len + 2);
    let (flags, exptime) = unsigned(flags).zip(exptime(time)).ok_or(BAD_FORMAT)?;
    let if_cas = if_cas.map(|cas| unsigned(cas).ok_or(BAD_FORMAT)).transpose()?;
    let key = checked_key(key, store)?;
    *body = Body::Value(len);
    Ok((key, Command::Store { mode, flags, exptime, if_cas }))
}

#[inline(always)]
fn value_len(word: &[u8]) -> Option<usize> {
    unsigned(word).filter(|&len| len <= i32::MAX as usize - 2)
}

#[inline(always)]
fn meta<'a>(verb: Verb, mut words: Words<'a>, head_len: usize, store: &Store) -> Frame<Request<'a>> {
    let Some(key) = words.next() else { return keyless(Command::Say(BAD_FORMAT), head_len) };
    let len = match (verb == Verb::Set).then(|| words.next().and_then(value_len)) {
        Some(None) => return keyless(Command::Say(BAD_FORMAT), head_len),
        len => len.flatten(),
    };
    match checked_key(key, store) {
        Ok(key) => {
            let request =
                Request { key: Some(key), command: Command::Meta(verb, words.rest()), noreply: false };
            Frame { request, head_len, body: len.map_or(Body::None, Body::Value) }
        }
        Err(error) => Frame {
            body: len.map_or(Body::None, |len| Body::Skip(len + 2)),
            ..keyless(Command::Say(error), head_len)
        },
    }
}

fn key_and_number<'a>(
    mut words: Words<'a>,
    store: &Store,
    command: impl Fn(&[u8]) -> Result<Command<'a>, &'static str>,
) -> Parsed<'a> {
    let [key, number] = arguments(&mut words, 1)?;
    Ok((checked_key(key, store)?, command(number)?))
}

/// Older clients send a time after the key. It has no meaning any more.
fn delete<'a>(mut words: Words<'a>, store: &Store) -> Parsed<'a> {
    let [key] = arguments(&mut words, 2)?;
    Ok((checked_key(key, store)?, Command::Delete))
}
