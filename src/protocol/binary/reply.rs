//! Reply packets.

use super::{HEADER_LEN, Request};
use crate::protocol::Output;
use crate::store::StoreError;

const REPLY_MAGIC: u8 = 0x81;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Status {
    #[default]
    Success = 0x00,
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    InvalidArguments = 0x04,
    NotStored = 0x05,
    NotANumber = 0x06,
    AuthFailure = 0x20,
    UnknownCommand = 0x81,
    OutOfMemory = 0x82,
}

impl Status {
    fn message(self) -> &'static str {
        match self {
            Self::Success => "",
            Self::NotFound => "Not found",
            Self::Exists => "Data exists for key.",
            Self::TooLarge => "Too large.",
            Self::InvalidArguments => "Invalid arguments",
            Self::NotStored => "Not stored.",
            Self::NotANumber => "Non-numeric server-side value for incr or decr",
            Self::AuthFailure => "Auth failure.",
            Self::UnknownCommand => "Unknown command",
            Self::OutOfMemory => "Out of memory",
        }
    }
}

impl From<StoreError> for Status {
    fn from(refusal: StoreError) -> Self {
        match refusal {
            StoreError::NotStored => Self::NotStored,
            StoreError::Exists => Self::Exists,
            StoreError::NotFound => Self::NotFound,
            StoreError::NotANumber => Self::NotANumber,
            StoreError::TooLarge => Self::TooLarge,
            StoreError::OutOfMemory => Self::OutOfMemory,
        }
    }
}

#[derive(Default)]
pub struct Reply<'a> {
    pub status: Status,
    pub cas: u64,
    pub extras: &'a [u8],
    pub key: &'a [u8],
}

impl Reply<'_> {
    /// Writes everything but the value, which the caller appends.
    #[inline(always)]
    pub fn start<'o>(self, request: &Request, value_len: usize, output: &'o mut Output) -> &'o mut Output {
        let mut header = [0; HEADER_LEN];
        header[..2].copy_from_slice(&[REPLY_MAGIC, request.arguments[1]]);
        header[2..4].copy_from_slice(&(self.key.len() as u16).to_be_bytes());
        header[4] = self.extras.len() as u8;
        header[7] = self.status as u8;
        header[8..12]
            .copy_from_slice(&((self.extras.len() + self.key.len() + value_len) as u32).to_be_bytes());
        header[12..16].copy_from_slice(&request.field::<4>(12));
        header[16..].copy_from_slice(&self.cas.to_be_bytes());
        output.put(&header).put(self.extras).put(self.key)
    }

    #[inline(always)]
    pub fn send(self, request: &Request, value: &[u8], output: &mut Output) {
        self.start(request, value.len(), output).put(value);
    }
}

pub fn send_error(request: &Request, status: Status, output: &mut Output) {
    Reply { status, ..Reply::default() }.send(request, status.message().as_bytes(), output);
}
