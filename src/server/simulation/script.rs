//! A client that sends given text.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use super::socket::Pipe;
use super::world::{Actor, World};
use crate::time::simulated::elapsed;

/// Sends some text, and reads the replies to it.
pub struct Script {
    pipe: Rc<RefCell<Pipe>>,
    unsent: Vec<u8>,
    sent: usize,
    replies: Vec<u8>,
    /// When the last byte was read.
    ended: Duration,
}

impl Script {
    pub fn is_done(&self) -> bool {
        self.replies.ends_with(b"MN\r\n")
    }
}

impl Actor for Script {
    fn due(&self) -> Duration {
        let pipe = self.pipe.borrow();
        assert!(self.is_done() || !pipe.is_closed, "the server has closed a connection that was in use");
        let can_move = pipe.has_replies() || (pipe.room() > 0 && self.sent < self.unsent.len());
        if can_move { Duration::ZERO } else { Duration::MAX }
    }

    fn step(&mut self, _: &World) {
        let mut pipe = self.pipe.borrow_mut();
        self.sent += pipe.write(&self.unsent[self.sent..]);
        pipe.read(usize::MAX, &mut self.replies);
        self.ended = elapsed();
        if self.is_done() {
            pipe.reset();
        }
    }
}

impl World {
    pub fn start(&self, requests: &str) -> Rc<RefCell<Script>> {
        let (pipe, unsent) = (self.connect(64 << 10), format!("{requests}mn\r\n").into_bytes());
        let script =
            Rc::new(RefCell::new(Script { pipe, unsent, sent: 0, replies: Vec::new(), ended: elapsed() }));
        self.add(Rc::clone(&script) as _);
        script
    }

    pub fn finish(&self, script: Rc<RefCell<Script>>) -> (String, Duration) {
        let deadline = elapsed() + Duration::from_secs(120);
        while !script.borrow().is_done() {
            assert!(elapsed() < deadline, "no reply");
            self.step(deadline);
        }
        self.remove(&(Rc::clone(&script) as _));
        let Script { replies, ended, .. } = &*script.borrow();
        (String::from_utf8_lossy(&replies[..replies.len() - 4]).into(), *ended)
    }

    /// Returns the replies.
    pub fn request(&self, requests: &str) -> String {
        self.finish(self.start(requests)).0
    }

    /// Also returns how long they took.
    pub fn time(&self, requests: &str) -> (String, Duration) {
        let (started, (replies, ended)) = (elapsed(), self.finish(self.start(requests)));
        (replies, ended - started)
    }
}
