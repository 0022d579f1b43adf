//! A client that sends `delete_matching` now and then, and tells the model.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use super::client::History;
use super::model::Deletion;
use super::random::seconds;
use super::socket::Pipe;
use super::traffic::CLIENTS;
use super::world::{Actor, World};
use crate::family::KeyPatterns;
use crate::time::simulated::elapsed;

const MAX_WAIT: Duration = Duration::from_secs(60);

pub struct Deleter {
    history: Rc<RefCell<History>>,
    /// While a command is outstanding. It is the history's last deletion.
    pipe: Option<Rc<RefCell<Pipe>>>,
    reply: Vec<u8>,
    /// For the reply, or else for the next command.
    deadline: Duration,
    /// It starts no commands.
    pub is_paused: bool,
}

impl Deleter {
    pub fn new(history: &Rc<RefCell<History>>) -> Rc<RefCell<Self>> {
        let (history, deadline) = (Rc::clone(history), elapsed() + seconds(1.0));
        Rc::new(RefCell::new(Self { history, pipe: None, reply: Vec::new(), deadline, is_paused: false }))
    }

    pub fn is_idle(&self) -> bool {
        self.pipe.is_none()
    }

    /// Does nothing if a command is outstanding.
    pub fn start(&mut self, world: &World) {
        if self.pipe.is_some() {
            return;
        }
        let (client, digit) = (fastrand::usize(..CLIENTS), fastrand::u8(..10));
        let pattern =
            fastrand::choice([format!("{client}:*"), format!("*{digit}"), format!("?:{digit}*")]).unwrap();
        self.pipe
            .insert(world.connect(1500))
            .borrow_mut()
            .write(format!("delete_matching {pattern}\r\n").as_bytes());
        let deletion = Deletion { window: elapsed()..=Duration::MAX, is_confirmed: false };
        self.history.borrow_mut().deletions.push((KeyPatterns::new(&[pattern]).unwrap(), deletion));
        self.deadline = elapsed() + MAX_WAIT;
    }

    /// The command has been answered, or its server has gone.
    pub fn disconnect(&mut self) {
        let Some(pipe) = self.pipe.take() else { return };
        pipe.borrow_mut().reset();
        let history = &mut *self.history.borrow_mut();
        let (_, deletion) = history.deletions.last_mut().expect("one was sent");
        deletion.window = *deletion.window.start()..=elapsed();
        deletion.is_confirmed = std::mem::take(&mut self.reply) == b"OK\r\n";
        self.deadline = elapsed() + seconds(3.0);
    }
}

impl Actor for Deleter {
    fn due(&self) -> Duration {
        match self.pipe.as_ref().map(|pipe| pipe.borrow()) {
            Some(pipe) if pipe.has_replies() || pipe.is_closed => Duration::ZERO,
            None if self.is_paused => Duration::MAX,
            _ => self.deadline,
        }
    }

    fn step(&mut self, world: &World) {
        let Some(pipe) = self.pipe.clone() else { return self.start(world) };
        pipe.borrow_mut().read(usize::MAX, &mut self.reply);
        assert!(
            elapsed() < self.deadline && b"OK\r\n".starts_with(&self.reply),
            "delete_matching got {:?}",
            self.reply
        );
        if self.reply.ends_with(b"\n") || pipe.borrow().is_closed {
            self.disconnect();
        }
    }
}

impl History {
    pub fn confirmed_deletions(&self) -> u64 {
        self.deletions.iter().filter(|(_, deletion)| deletion.is_confirmed).count() as u64
    }
}
