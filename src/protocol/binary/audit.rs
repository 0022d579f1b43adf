//! Logs administrative requests under the names of their text commands.

use super::Request;
use super::opcodes::{self, Command};
use crate::protocol::Context;
use crate::protocol::text::audit::log_words;

/// It goes by the opcode, since a request that is refused has lost its command.
#[cold]
pub fn log(request: &Request, outcome: &str, context: &mut Context) {
    let ([_, opcode], delay) = (request.field(0), request.extra_u32(0).to_string());
    let words = match opcodes::decode(opcode).0 {
        Command::Flush => vec![b"flush_all", delay.as_bytes()],
        Command::Stat => {
            [&b"stats"[..]].into_iter().chain(request.key.bytes.split(|&byte| byte == b' ')).collect()
        }
        _ => return,
    };
    log_words(&words, &format!("{outcome} (binary)"), context);
}
