//! Detects a file's compression and text encoding from its first bytes, and decodes them.

use std::io::{self, Cursor, Read};

use anyhow::{Context, bail, ensure};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

const HEAD_LENGTH: u64 = 1536;
/// An upper bound on the bytes that format detection reads.
pub const MAX_DETECTION_BYTES: u64 = 16 << 20;
const DAMAGED: &str = "it is damaged or cut off";

/// A stream whose first bytes can be peeked.
pub struct Input {
    head: Vec<u8>,
    rest: Box<dyn Read>,
}

impl Input {
    fn new(mut rest: Box<dyn Read>) -> io::Result<Self> {
        let mut head = Vec::new();
        rest.by_ref().take(HEAD_LENGTH).read_to_end(&mut head)?;
        Ok(Self { head, rest })
    }

    pub fn head(&self) -> &[u8] {
        &self.head
    }

    pub fn into_reader(self) -> Box<dyn Read> {
        Box::new(Cursor::new(self.head).chain(self.rest))
    }

    /// Transcodes UTF-16 to UTF-8. Other bytes pass through, since keys are only compared.
    pub fn into_text(self) -> anyhow::Result<Box<dyn Read>> {
        let marked = Encoding::for_bom(&self.head).map(|(encoding, _)| encoding);
        let utf16 =
            marked.or_else(|| self.unmarked_utf16()).filter(|found| [UTF_16LE, UTF_16BE].contains(found));
        ensure!(
            if utf16.is_some() {
                !self.head.windows(3).any(|run| run == [0; 3])
            } else {
                !self.head.contains(&0)
            },
            "it is neither UTF-8 or UTF-16 text, nor oracleGeneral records"
        );
        Ok(match utf16 {
            None => self.into_reader(),
            _ => Box::new(DecodeReaderBytesBuilder::new().encoding(utf16).build(self.into_reader())),
        })
    }

    fn unmarked_utf16(&self) -> Option<&'static Encoding> {
        let zeros = |first| self.head.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count();
        [(1, UTF_16LE), (0, UTF_16BE)]
            .into_iter()
            .find_map(|(high_byte, encoding)| (zeros(high_byte) * 3 > self.head.len()).then_some(encoding))
    }
}

pub fn decompress(bytes: Box<dyn Read>) -> anyhow::Result<Input> {
    let input = Input::new(bytes)?;
    let decoder: Box<dyn Read> = match input.head() {
        [0x1f, 0x8b, 8, ..] => Box::new(flate2::read::MultiGzDecoder::new(input.into_reader())),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            Box::new(liblzma::read::XzDecoder::new_multi_decoder(input.into_reader()))
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::new(input.into_reader())?;
            // Large traces are published with `zstd --long`.
            decoder.window_log_max(31)?;
            Box::new(decoder)
        }
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => bail!("it is in bzip2: pipe it through `bzip2 -dc`"),
        [0x04, 0x22, 0x4d, 0x18, ..] => bail!("it is in lz4: pipe it through `lz4 -dc`"),
        [b'P', b'K', 3, 4, ..] => bail!("it is a zip archive or a workbook: unpack it, or save it as CSV"),
        _ => return Ok(input),
    };
    Input::new(decoder).context(DAMAGED)
}

/// Reads once, and returns 0 at the end.
pub fn read_some(reader: &mut dyn Read, buffer: &mut [u8]) -> anyhow::Result<usize> {
    loop {
        match reader.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome.context(DAMAGED),
        }
    }
}
