//! The general parser for command lines.

use super::Text;
use super::errors::{BAD_EXPTIME, BAD_FORMAT};
use super::meta::Verb;
use super::request::{Command, Frame, Request, Retrieval};
use super::tokens::{Tokens, exptime, unsigned};
use crate::protocol::Body;
use crate::store::{Key, MAX_KEY_LEN, Mode, Store};

const MAX_LINE_LEN: usize = 2 << 10;
/// Enough for 16,000 keys of maximum length.
const MAX_RETRIEVAL_LEN: usize = 4 << 20;

type Parsed<'a> = Result<(Key<'a>, Command), &'static str>;

fn keyless(command: Command, head_len: usize) -> Frame<'static> {
    Frame { request: Request::keyless(command), head_len, body: Body::None }
}

impl Text {
    #[inline(always)]
    pub(super) fn parse_line<'a>(
        &mut self,
        input: &'a [u8],
        seen: usize,
        store: &Store,
    ) -> Option<Frame<'a>> {
        let end = memchr::memchr(b'\n', &input[seen..]).map(|end| seen + end + 1);
        let line = &input[..end.unwrap_or(input.len())];
        if line.len() > MAX_LINE_LEN && is_too_long(line) {
            return Some(keyless(Command::Close("CLIENT_ERROR line too long\r\n"), line.len()));
        }
        end?;

        let mut tokens = Tokens::new(line);
        let mut body = Body::None;
        let name = tokens.next().unwrap_or_default();
        let arguments = tokens.clone();
        let parsed = match name {
            b"get" | b"gets" | b"gat" | b"gats" => {
                return Some(match self.start_retrieval(name, &mut tokens) {
                    Ok(()) => {
                        self.line_left = line.len() as u32;
                        self.next_key(line, tokens.rest().as_ptr().addr() - line.as_ptr().addr(), store)
                    }
                    Err(error) => keyless(Command::Reply(error), line.len()),
                });
            }
            b"" => return Some(keyless(Command::Reply(BAD_FORMAT), line.len())),
            b"mg" => return Some(meta(Verb::Get, tokens, line.len(), store)),
            b"ms" => return Some(meta(Verb::Set, tokens, line.len(), store)),
            b"md" => return Some(meta(Verb::Delete, tokens, line.len(), store)),
            b"ma" => return Some(meta(Verb::Arithmetic, tokens, line.len(), store)),
            b"me" => return Some(meta(Verb::Debug, tokens, line.len(), store)),
            b"mn" => return Some(keyless(Command::Reply("MN"), line.len())),
            b"set" => storage(Mode::Set, false, tokens, store, &mut body),
            b"add" => storage(Mode::Add, false, tokens, store, &mut body),
            b"replace" => storage(Mode::Replace, false, tokens, store, &mut body),
            b"append" => storage(Mode::Append, false, tokens, store, &mut body),
            b"prepend" => storage(Mode::Prepend, false, tokens, store, &mut body),
            b"cas" => storage(Mode::Set, true, tokens, store, &mut body),
            b"incr" | b"decr" => key_and_number(tokens, store, |number| {
                let by = unsigned(number).ok_or("CLIENT_ERROR invalid numeric delta argument")?;
                Ok(Command::IncrDecr { up: name == b"incr", by })
            }),
            b"touch" => key_and_number(tokens, store, |number| {
                Ok(Command::Touch { exptime: exptime(number).ok_or(BAD_EXPTIME)? })
            }),
            b"delete" => delete(tokens, store),
            _ => {
                let request = Request { arguments: line, ..Request::keyless(Command::Admin) };
                return Some(Frame { request, head_len: line.len(), body });
            }
        };
        // `noreply` alone is a key.
        let quiet = arguments.ends_in_noreply() && arguments.count() > 1;
        let (key, command) = parsed.unwrap_or_else(|error| (Key::NONE, Command::Reply(error)));
        Some(Frame { request: Request { quiet, ..command.on(key) }, head_len: line.len(), body })
    }

    /// Checks every key first, because one that is too long fails the whole retrieval.
    #[inline(always)]
    fn start_retrieval(&mut self, name: &[u8], tokens: &mut Tokens) -> Result<(), &'static str> {
        let touch = if name[1] == b'a' { Some(tokens.next().ok_or(BAD_FORMAT)?) } else { None };
        if tokens.rest().is_empty() {
            return Err(BAD_FORMAT);
        }
        let touch = touch.map(|token| exptime(token).ok_or(BAD_EXPTIME)).transpose()?;
        if has_long_token(tokens.rest()) {
            return Err(BAD_FORMAT);
        }
        self.retrieval = Retrieval { with_cas: name.len() == 4, touch };
        Ok(())
    }

    /// Parses the key at offset `start` of the current retrieval.
    #[inline(always)]
    pub(super) fn next_key<'a>(&mut self, input: &'a [u8], start: usize, store: &Store) -> Frame<'a> {
        let line = &input[..self.line_left as usize];
        let mut tokens = Tokens::new(&line[start..]);
        let key = store.key(tokens.next().unwrap_or_default());
        let is_last = tokens.rest().is_empty();
        let head_len =
            if is_last { line.len() } else { tokens.rest().as_ptr().addr() - line.as_ptr().addr() };
        self.line_left -= head_len as u32;
        let command = Command::Get { retrieval: self.retrieval, is_last };
        Frame { request: command.on(key), head_len, body: Body::None }
    }
}

#[cold]
fn is_too_long(line: &[u8]) -> bool {
    let is_retrieval =
        matches!(Tokens::new(&line[..MAX_LINE_LEN]).next(), Some(b"get" | b"gets" | b"gat" | b"gats"));
    !is_retrieval || line.len() > MAX_RETRIEVAL_LEN
}

/// Whether any token is longer than a key may be. Skips ahead by up to one maximum key length at a time.
#[inline(always)]
fn has_long_token(mut tokens: &[u8]) -> bool {
    while let Some(reach) = tokens.get(..=MAX_KEY_LEN) {
        let Some(space) = reach.iter().rposition(|&byte| byte == b' ') else { return true };
        tokens = &tokens[space + 1..];
    }
    false
}

#[inline(always)]
fn checked_key<'a>(token: &'a [u8], store: &Store) -> Result<Key<'a>, &'static str> {
    if token.len() > MAX_KEY_LEN { Err(BAD_FORMAT) } else { Ok(store.key(token)) }
}

/// Takes `N` tokens, and checks that at most `optional` more follow.
#[inline(always)]
fn arguments<'a, const N: usize>(
    tokens: &mut Tokens<'a>,
    optional: usize,
) -> Result<[&'a [u8]; N], &'static str> {
    let arguments = std::array::from_fn(|_| tokens.next().unwrap_or_default());
    let is_whole = arguments.last().is_some_and(|last: &&[u8]| !last.is_empty());
    if is_whole && tokens.clone().nth(optional).is_none() { Ok(arguments) } else { Err(BAD_FORMAT) }
}

#[inline(always)]
fn storage<'a>(
    mode: Mode,
    has_cas: bool,
    mut tokens: Tokens<'a>,
    store: &Store,
    body: &mut Body,
) -> Parsed<'a> {
    let [key, flags, time, len] = arguments(&mut tokens, 1 + usize::from(has_cas))?;
    let if_cas = has_cas.then(|| tokens.next().unwrap_or_default());
    let len = value_len(len).ok_or(BAD_FORMAT)?;
    // Once the length is known, skip the value on any error, so it is never parsed as commands.
    *body = Body::Skip(len + 2);
    let (flags, exptime) = unsigned(flags).zip(exptime(time)).ok_or(BAD_FORMAT)?;
    let if_cas = if_cas.map(|cas| unsigned(cas).ok_or(BAD_FORMAT)).transpose()?;
    let key = checked_key(key, store)?;
    *body = Body::Value(len);
    Ok((key, Command::Store { mode, flags, exptime, if_cas }))
}

#[inline(always)]
fn value_len(token: &[u8]) -> Option<usize> {
    unsigned(token).filter(|&len| len <= i32::MAX as usize - 2)
}

#[inline(always)]
fn meta<'a>(verb: Verb, mut tokens: Tokens<'a>, head_len: usize, store: &Store) -> Frame<'a> {
    let Some(key) = tokens.next() else { return keyless(Command::Reply(BAD_FORMAT), head_len) };
    let len = match (verb == Verb::Set).then(|| tokens.next().and_then(value_len)) {
        Some(None) => return keyless(Command::Reply(BAD_FORMAT), head_len),
        len => len.flatten(),
    };
    match checked_key(key, store) {
        Ok(key) => {
            let request = Request { arguments: tokens.rest(), ..Command::Meta(verb).on(key) };
            Frame { request, head_len, body: len.map_or(Body::None, Body::Value) }
        }
        Err(error) => Frame {
            body: len.map_or(Body::None, |len| Body::Skip(len + 2)),
            ..keyless(Command::Reply(error), head_len)
        },
    }
}

fn key_and_number<'a>(
    mut tokens: Tokens<'a>,
    store: &Store,
    command: impl Fn(&[u8]) -> Result<Command, &'static str>,
) -> Parsed<'a> {
    let [key, number] = arguments(&mut tokens, 1)?;
    Ok((checked_key(key, store)?, command(number)?))
}

/// Older clients send a time after the key. It is ignored.
fn delete<'a>(mut tokens: Tokens<'a>, store: &Store) -> Parsed<'a> {
    let [key] = arguments(&mut tokens, 2)?;
    Ok((checked_key(key, store)?, Command::Delete))
}
