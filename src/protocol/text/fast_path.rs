//! Single-pass parsers for well-formed `get`, `set` and `mg`, and for peeking at keys. Unlike the general
//! parser, they do not search for the line end first.

use super::Text;
use super::meta::Verb;
use super::request::{Command, Frame, Request, Retrieval};
use super::tokens::{Tokens, find_blank, find_line_feed};
use crate::protocol::{Body, Peek};
use crate::store::{MAX_INLINE_VALUE, MAX_KEY_LEN, Mode, Store};

/// Longer flag lists take the general parser.
const MAX_FLAGS_LEN: usize = 64;

impl Text {
    /// A `get` of one key, or any later key of a `get` or `gets`.
    #[inline(always)]
    pub(super) fn plain_get<'a>(&mut self, input: &'a [u8], store: &Store) -> Option<Frame<'a>> {
        let is_first = self.line_left == 0;
        let start = if is_first { input.strip_prefix(b"get ")? } else { input };
        let (key, after) = split_key(start).filter(|_| is_first || self.retrieval.touch.is_none())?;
        let is_last = match after {
            [b'\r', b'\n', ..] => true,
            [b' ', b'!'..=u8::MAX, ..] if !is_first => false,
            _ => return None,
        };
        let len = input.len() - after.len() + 1 + usize::from(is_last);
        let retrieval = Retrieval { with_cas: !is_first && self.retrieval.with_cas, touch: None };
        self.line_left = self.line_left.saturating_sub(len as u32);
        Some(Frame {
            request: Command::Get { retrieval, is_last }.on(store.key(key)),
            head_len: len,
            body: Body::None,
        })
    }

    /// A `set` whose value is small and fully buffered.
    #[inline(always)]
    pub(super) fn plain_set<'a>(&self, input: &'a [u8], store: &Store) -> Option<(Frame<'a>, &'a [u8])> {
        let (key, mut rest) = split_key(input.strip_prefix(b"set ").filter(|_| self.line_left == 0)?)?;
        let (flags, exptime, len) =
            (take_number(&mut rest)?, take_number(&mut rest)?, take_number(&mut rest)? as usize);
        let after_noreply = rest.strip_prefix(b" noreply");
        let body = after_noreply.unwrap_or(rest).strip_prefix(b"\r\n")?;
        let (value, rest) = body.split_at_checked(len)?;
        rest.strip_prefix(b"\r\n").filter(|_| len <= MAX_INLINE_VALUE && store.fits(key.len(), len))?;
        let command = Command::Store { mode: Mode::Set, flags, exptime: exptime.into(), if_cas: None };
        let request = Request { quiet: after_noreply.is_some(), ..command.on(store.key(key)) };
        Some((Frame { request, head_len: input.len() - body.len(), body: Body::Value(len) }, value))
    }

    /// An `mg`.
    #[inline(always)]
    pub(super) fn meta_get<'a>(&self, input: &'a [u8], store: &Store) -> Option<Frame<'a>> {
        let (key, after) = split_key(input.strip_prefix(b"mg ").filter(|_| self.line_left == 0)?)?;
        let flags = after
            .get(..=find_line_feed(after))
            .filter(|flags| flags[0] == b' ' && flags.len() <= MAX_FLAGS_LEN)?;
        let request =
            Request { arguments: Tokens::new(flags).rest(), ..Command::Meta(Verb::Get).on(store.key(key)) };
        Some(Frame { request, head_len: "mg ".len() + key.len() + flags.len(), body: Body::None })
    }

    /// Runs on a copy of the codec, in which `line_left` only says whether a retrieval is in progress.
    #[inline(always)]
    pub(super) fn peek_key<'a>(&mut self, input: &'a [u8]) -> Option<Peek<'a>> {
        let is_retrieval = self.line_left > 0 || input.first() == Some(&b'g');
        let start = match input {
            _ if self.line_left > 0 => 0,
            [_, b'e', b't', b' ', ..] => 4,
            _ => find_blank(input) + 1,
        };
        if start > 0 && *input.get(start - 1)? != b' ' {
            return Some(Peek { key: &[], has_value: false, len: find_line_feed(input) + 1 });
        }
        let end = start + find_blank(&input[start..]);
        let (name, key, after) = (&input[..start], &input[start..end], &input[end..]);
        if is_retrieval {
            let is_last = *after.first()? != b' ';
            self.line_left = (!is_last).into();
            return Some(Peek { key, has_value: false, len: end + 1 + usize::from(is_last) });
        }
        let numbers = match name {
            b"set " | b"add " | b"cas " | b"replace " | b"append " | b"prepend " => 3,
            b"ms " => 1,
            _ => 0,
        };
        let mut rest = after;
        // The last number is the value's length.
        let body_len =
            (0..numbers).map(|_| take_number(&mut rest)).last().flatten().map_or(0, |len| len as usize + 2);
        let line_len = input.len() - rest.len() + find_line_feed(rest) + 1;
        Some(Peek { key, has_value: body_len > 0, len: line_len + body_len })
    }
}

#[inline(always)]
fn split_key(input: &[u8]) -> Option<(&[u8], &[u8])> {
    Some(input.split_at(find_blank(input))).filter(|(key, _)| (1..=MAX_KEY_LEN).contains(&key.len()))
}

/// One space, and then up to ten digits.
#[inline(always)]
fn take_number(input: &mut &[u8]) -> Option<u32> {
    let digits = input.strip_prefix(b" ")?;
    let (mut number, mut count) = (0, 0);
    while let Some(&digit @ b'0'..=b'9') = digits.get(count).filter(|_| count < 10) {
        (number, count) = (number * 10 + u64::from(digit - b'0'), count + 1);
    }
    *input = &digits[count..];
    number.try_into().ok().filter(|_| count > 0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::harness::run_session;

    fn request(random: &mut fastrand::Rng) -> String {
        let max_len = "k".repeat(MAX_KEY_LEN);
        let too_long = format!("{max_len}k");
        let mut any = |choices: &[&str]| choices[random.usize(..choices.len())].to_owned();
        let keys = ["a", "b", "noreply", "tab\tkey", "key:0000000000000000", "é", &max_len, &too_long];
        let numbers = ["0", "0", "0", "7", "4294967295", "4294967296", "00000000001", "+1", "-1", "1x"];
        let end = any(&["\r\n", "\r\n", "\r\n", "\n", " \r\n", "\r\r\n"]);
        match &any(&["get", "many", "set", "set", "mg"])[..] {
            "get" => format!("{} {}{end}", any(&["get", "gets"]), any(&keys)),
            "many" => format!(
                "{} {} {} {}{end}",
                any(&["get", "gets", "gat 0"]),
                any(&keys),
                any(&keys),
                any(&keys)
            ),
            "mg" => format!("mg {}{}{end}", any(&keys), any(&["", " v", " k f v", " q", " v v", " O1 s"])),
            _ => {
                let (len, last) =
                    (any(&["2", "2", "2", "1", "02", "x"]), any(&["", "", " noreply", " noreplyx"]));
                let exptime = any(&["0", "100", "-1", "4000000000", "x"]);
                format!(
                    "set {} {} {exptime} {len}{last}{end}{}\r\n",
                    any(&keys),
                    any(&numbers),
                    any(&["hi", "yo"])
                )
            }
        }
    }

    #[test]
    fn fast_paths_reply_as_the_general_parser_does() {
        let mut random = fastrand::Rng::with_seed(1);
        let plain: String = (0..4000).map(|_| request(&mut random)).collect();
        // Doubled spaces force the general parser.
        let [fast, whole] = [plain.clone(), plain.replace(' ', "  ")].map(|input| {
            let replies = String::from_utf8(run_session(input.as_bytes(), || usize::MAX)).unwrap();
            // A fifth token is a CAS number, which depends on the hash seed.
            let shape =
                |line: &str| (line.split(' ').take(4).collect::<Vec<_>>().join(" "), line.split(' ').count());
            replies.split('\n').map(shape).collect::<Vec<_>>()
        });
        fast.iter().zip(&whole).for_each(|(fast, whole)| assert_eq!(fast, whole));
        assert_eq!(fast.len(), whole.len());
        assert!(fast.iter().filter(|(line, _)| line.starts_with("VALUE ")).count() > 500);
    }

    #[test]
    fn peek_finds_the_keys_of_common_requests() {
        let mut input = &b"get a\r\ngets b c\r\nset d 0 1800000000 7 noreply\r\nget x\r\n\r\nmn\r\nms e 2 T5\r\nhi\r\nmg f v\r\ndelete g\r\n"[..];
        let (mut text, mut peeks) = (Text::default(), Vec::new());
        while let Some(peek) = text.peek_key(input) {
            peeks.push(format!("{}{}", peek.key.escape_ascii(), if peek.has_value { "=" } else { "" }));
            input = &input[peek.len..];
        }
        assert_eq!(peeks, ["a", "b", "c", "d=", "", "e=", "f", "g"]);
    }
}
