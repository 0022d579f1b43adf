//! What each opcode means, and the shape its request must have.

use super::reply::Status;
use crate::store::Mode;

#[derive(Clone, Copy)]
pub enum Command {
    Get {
        with_key: bool,
        touch: bool,
    },
    Store(Mode),
    IncrDecr {
        up: bool,
    },
    Touch,
    Delete,
    Flush,
    Noop,
    Version,
    Stat,
    Quit,
    SaslMechanisms,
    SaslAuth,
    SaslStep,
    /// ElastiCache's `config get`.
    GetConfig,
    Unknown,
    /// A malformed request. Framing is lost, so the connection must close.
    Close(Option<Status>),
}

/// Returns the command, and whether it is the quiet form.
#[inline(always)]
pub fn decode(opcode: u8) -> (Command, bool) {
    let command = match opcode {
        0x00 | 0x09 => Command::Get { with_key: false, touch: false },
        0x0c | 0x0d => Command::Get { with_key: true, touch: false },
        0x1d | 0x1e => Command::Get { with_key: false, touch: true },
        0x23 | 0x24 => Command::Get { with_key: true, touch: true },
        0x01 | 0x11 => Command::Store(Mode::Set),
        0x02 | 0x12 => Command::Store(Mode::Add),
        0x03 | 0x13 => Command::Store(Mode::Replace),
        0x0e | 0x19 => Command::Store(Mode::Append),
        0x0f | 0x1a => Command::Store(Mode::Prepend),
        0x04 | 0x14 => Command::Delete,
        0x05 | 0x15 => Command::IncrDecr { up: true },
        0x06 | 0x16 => Command::IncrDecr { up: false },
        0x07 | 0x17 => Command::Quit,
        0x08 | 0x18 => Command::Flush,
        0x0a => Command::Noop,
        0x0b => Command::Version,
        0x10 => Command::Stat,
        0x1c => Command::Touch,
        0x20 => Command::SaslMechanisms,
        0x21 => Command::SaslAuth,
        0x22 => Command::SaslStep,
        0x60 => Command::GetConfig,
        _ => Command::Unknown,
    };
    (command, matches!(opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24))
}

impl Command {
    #[inline(always)]
    pub fn accepts(self, extras_len: usize, key_len: usize, value_len: usize) -> bool {
        let (has_key, has_value) = (key_len > 0, value_len > 0);
        match self {
            Self::Get { touch: false, .. } | Self::Delete => extras_len == 0 && has_key && !has_value,
            Self::Get { touch: true, .. } | Self::Touch => extras_len == 4 && has_key && !has_value,
            Self::Store(Mode::Append | Mode::Prepend) => extras_len == 0 && has_key,
            Self::Store(_) => extras_len == 8 && has_key,
            Self::IncrDecr { .. } => extras_len == 20 && has_key && !has_value,
            Self::Flush => matches!(extras_len, 0 | 4) && !has_key && !has_value,
            Self::SaslAuth | Self::SaslStep => extras_len == 0 && has_key,
            Self::Noop | Self::Version | Self::Quit | Self::SaslMechanisms => {
                extras_len == 0 && !has_key && !has_value
            }
            Self::Stat => extras_len == 0 && !has_value,
            Self::GetConfig | Self::Unknown | Self::Close(_) => true,
        }
    }
}
