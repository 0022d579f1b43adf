//! A worker's buffers, which its connections borrow for one round. A waiting connection keeps only the
//! bytes it still needs, so an idle one keeps none.

use std::io;
use std::ops::Range;

use crate::protocol::Bytes;

const LONGEST_READ: usize = 32 << 10;
/// A longer start of a request stays where it is. Copying it at every read would take quadratic time.
const LONGEST_COPIED: usize = 16 << 10;
/// Past this many bytes, no more connections join a round.
const ROUND: usize = 32 << 10;

const MOST_SPARE_OUTPUT: usize = 256 << 10;

/// What the connections of one round have read, end to end.
pub struct Intake {
    bytes: Box<[u8]>,
    used: usize,
}

impl Intake {
    pub fn new() -> Self {
        Self { bytes: vec![0; ROUND + LONGEST_COPIED + LONGEST_READ].into(), used: 0 }
    }

    pub fn is_full(&self) -> bool {
        self.used > ROUND
    }

    /// Every [`Input`] must have let go of it.
    pub fn clear(&mut self) {
        self.used = 0;
    }
}

/// One connection's unanswered bytes.
#[derive(Default)]
pub struct Input {
    own: Vec<u8>,
    /// In the intake while it is borrowed, and otherwise in `own`.
    unanswered: Range<usize>,
    is_borrowed: bool,
}

impl Input {
    pub fn is_empty(&self) -> bool {
        self.unanswered.is_empty()
    }

    pub fn memory(&self) -> usize {
        self.own.capacity()
    }

    #[inline]
    pub fn bytes<'a>(&'a self, intake: &'a Intake) -> &'a [u8] {
        &(if self.is_borrowed { &intake.bytes[..] } else { &self.own })[self.unanswered.clone()]
    }

    /// Forgets all but the last `left` bytes.
    #[inline]
    pub fn keep_last(&mut self, left: usize) {
        self.unanswered.start = self.unanswered.end - left;
    }

    /// Adds what `read` brings, and returns its length. The intake must not be full.
    #[inline(always)]
    pub fn fill(
        &mut self,
        intake: &mut Intake,
        read: impl FnOnce(&mut [u8]) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let (room, kept) = (&mut intake.bytes[intake.used..], self.unanswered.len());
        if kept > LONGEST_COPIED {
            let received = read(&mut room[..LONGEST_READ])?;
            self.extend(&room[..received]);
            return Ok(received);
        }
        let received = read(&mut room[kept..kept + LONGEST_READ])?;
        if received > 0 {
            room[..kept].copy_from_slice(&self.own[self.unanswered.clone()]);
            let unanswered = intake.used..intake.used + kept + received;
            intake.used = unanswered.end;
            *self = Self { own: Vec::new(), unanswered, is_borrowed: true };
        }
        Ok(received)
    }

    /// The intake must not be borrowed.
    pub fn extend(&mut self, bytes: &[u8]) {
        self.own.drain(..self.unanswered.start);
        self.own.extend_from_slice(bytes);
        self.unanswered = 0..self.own.len();
    }

    /// Lets go of the intake, and of its own bytes once half of them are answered.
    #[inline]
    pub fn give_back(&mut self, intake: &Intake) {
        if self.is_borrowed || self.unanswered.start > self.unanswered.len() {
            let own = self.bytes(intake).to_vec();
            *self = Self { unanswered: 0..own.len(), own, is_borrowed: false };
        }
    }
}

/// Empty buffers for replies.
#[derive(Default)]
pub struct Spares {
    buffers: Vec<Bytes>,
    memory: usize,
}

impl Spares {
    #[inline]
    pub fn take(&mut self) -> Bytes {
        self.buffers.pop().inspect(|spare| self.memory -= spare.capacity()).unwrap_or_default()
    }

    /// Leaves `buffer` with only its contents, unless they fill most of it.
    #[inline]
    pub fn give_back(&mut self, buffer: &mut Bytes) {
        if buffer.len() < buffer.capacity() / 2 {
            let mut spare = std::mem::replace(buffer, Bytes::from(&buffer[..]));
            if self.memory + spare.capacity() <= MOST_SPARE_OUTPUT {
                spare.clear();
                self.memory += spare.capacity();
                self.buffers.push(spare);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inputs_that_share_an_intake_keep_their_own_bytes_in_order() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut intake = Intake::new();
        let mut inputs: [(Input, Vec<u8>); 3] = Default::default();
        for _ in 0..500 {
            for (input, plain) in &mut inputs {
                let mut arrived = vec![0; [0, 10, 5000, LONGEST_READ][random.usize(..4)]];
                random.fill(&mut arrived);
                if !intake.is_full() {
                    input.fill(&mut intake, |room| io::Read::read(&mut &arrived[..], room)).unwrap();
                    plain.extend(arrived);
                }
            }
            for (input, plain) in &mut inputs {
                assert!(input.bytes(&intake) == plain);
                plain.drain(..[0, random.usize(..=plain.len()), plain.len()][random.usize(..3)]);
                input.keep_last(plain.len());
                input.give_back(&intake);
                assert!(!plain.is_empty() || input.memory() == 0);
            }
            intake.clear();
        }
    }

    #[test]
    fn spares_are_bounded_and_leave_what_is_unsent() {
        let mut spares = Spares::default();
        for unsent in [&b""[..], b"END\r\n"].repeat(20) {
            let mut buffer = Bytes::from(&[0; 48 << 10][..]);
            buffer.clear();
            buffer.put(unsent);
            spares.give_back(&mut buffer);
            assert_eq!((&buffer[..], buffer.capacity()), (unsent, unsent.len()));
        }
        assert_eq!(spares.buffers.len(), MOST_SPARE_OUTPUT / (48 << 10));
        assert!(spares.take().is_empty());
    }
}
