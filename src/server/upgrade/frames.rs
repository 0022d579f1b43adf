//! The messages of an upgrade: a kind, and some parts of any length. Descriptors come with a frame's first bytes.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, bail, ensure};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

/// Linux allows 253 in one message.
pub const MAX_DESCRIPTORS: usize = 200;
const HEAD_LEN: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Hello = 1,
    Welcome = 2,
    Descriptors = 3,
    Prepared = 4,
    Connections = 5,
    Manifest = 6,
    Ready = 7,
    Commit = 8,
    /// With the cause.
    Refusal = 9,
    Take = 10,
    Items = 11,
    Done = 12,
    /// A `Take` of the named items alone.
    TakeOnly = 13,
}

pub struct Frame {
    kind: u8,
    body: Vec<u8>,
    pub descriptors: Vec<OwnedFd>,
}

pub fn encode(kind: Kind, parts: &[&[u8]]) -> Vec<u8> {
    let len: usize = parts.iter().map(|part| size_of::<u64>() + part.len()).sum();
    let mut bytes = Vec::with_capacity(HEAD_LEN + len);
    bytes.push(kind as u8);
    bytes.extend((len as u64).to_le_bytes());
    for part in parts {
        bytes.extend((part.len() as u64).to_le_bytes());
        bytes.extend_from_slice(part);
    }
    bytes
}

pub fn write(channel: &mut (impl Write + ?Sized), kind: Kind, parts: &[&[u8]]) -> io::Result<()> {
    channel.write_all(&encode(kind, parts))
}

pub fn write_with(
    mut socket: &UnixStream,
    kind: Kind,
    parts: &[&[u8]],
    descriptors: &[BorrowedFd],
) -> io::Result<()> {
    let (bytes, mut space) =
        (encode(kind, parts), [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    assert!(control.push(SendAncillaryMessage::ScmRights(descriptors)), "too many descriptors");
    let send = || sendmsg(socket, &[IoSlice::new(&bytes[..HEAD_LEN])], &mut control, SendFlags::empty());
    let sent = rustix::io::retry_on_intr(send)?;
    socket.write_all(&bytes[sent..])
}

impl Frame {
    pub fn read(channel: &mut (impl Read + ?Sized)) -> Result<Self> {
        Self::read_rest(&[], channel)
    }

    pub fn read_with_descriptors(mut socket: &UnixStream) -> Result<Self> {
        let (mut head, mut space) =
            ([0; HEAD_LEN], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let receive = || recvmsg(socket, &mut [IoSliceMut::new(&mut head)], &mut control, RecvFlags::empty());
        let received = rustix::io::retry_on_intr(receive).context("it does not answer")?;
        let mut descriptors = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(passed) = message {
                descriptors.extend(passed);
            }
        }
        ensure!(
            !received.flags.contains(ReturnFlags::CTRUNC),
            "this process may not open enough files: raise -c"
        );
        // They must not leak to the process after this one.
        descriptors
            .iter()
            .try_for_each(|passed| rustix::io::fcntl_setfd(passed, rustix::io::FdFlags::CLOEXEC))?;
        Ok(Self { descriptors, ..Self::read_rest(&head[..received.bytes], &mut socket)? })
    }

    /// Allocates as bytes arrive, so a wrong length cannot exhaust memory.
    fn read_rest(start: &[u8], channel: &mut (impl Read + ?Sized)) -> Result<Self> {
        let mut head = [0; HEAD_LEN];
        head[..start.len()].copy_from_slice(start);
        channel.read_exact(&mut head[start.len()..]).context("it has gone, or does not answer")?;
        let [kind, len @ ..] = head;
        let len = u64::from_le_bytes(len);
        let mut body = Vec::with_capacity(len.min(1 << 20) as usize);
        ensure!(channel.take(len).read_to_end(&mut body)? as u64 == len, "it has gone");
        Ok(Self { kind, body, descriptors: Vec::new() })
    }

    pub fn is(&self, kind: Kind) -> bool {
        self.kind == kind as u8
    }

    pub fn all_parts(&self) -> Result<Vec<&[u8]>> {
        let (mut rest, mut parts) = (&self.body[..], Vec::new());
        while let Some((len, after)) = rest.split_first_chunk() {
            rest = after;
            parts.push(rest.split_off(..u64::from_le_bytes(*len) as usize).context("a message is cut off")?);
        }
        Ok(parts)
    }

    /// A later release may add parts at the end.
    pub fn parts<const N: usize>(&self, kind: Kind) -> Result<[&[u8]; N]> {
        let parts = self.all_parts()?;
        if self.is(Kind::Refusal) {
            bail!("it refuses: {}", String::from_utf8_lossy(&parts.concat()));
        }
        parts
            .first_chunk()
            .copied()
            .filter(|_| self.is(kind))
            .with_context(|| format!("it did not send {kind:?}"))
    }
}
