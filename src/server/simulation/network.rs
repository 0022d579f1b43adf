//! The way from a server to the one that it warms up from, which runs in the same simulation.

use std::cell::RefCell;
use std::io::{self, ErrorKind, Read, Write};
use std::rc::Rc;
use std::time::Duration;

use super::socket::Pipe;
use super::world::{Actor, World};
use crate::client::{Channel, Credentials, Dial, IO_TIMEOUT};
use crate::time::simulated::{self, elapsed};

/// A task must be `Send`, so it reaches these by number.
#[derive(Default)]
struct State {
    source: Option<Rc<World>>,
    pipes: Vec<Rc<RefCell<Pipe>>>,
    stalled_until: Duration,
}

thread_local!(static STATE: RefCell<State> = RefCell::default());

/// As an actor, it steps the source.
pub struct Network;

impl Network {
    /// Without a source, connections are refused. Returns the last one.
    pub fn set_source(source: Option<Rc<World>>) -> Option<Rc<World>> {
        Self::reset_connections();
        STATE.with_borrow_mut(|state| std::mem::replace(&mut state.source, source))
    }

    pub fn reset_connections() {
        STATE.with_borrow(|state| state.pipes.iter().for_each(|pipe| pipe.borrow_mut().reset()));
    }

    pub fn stall_source(duration: Duration) {
        STATE.with_borrow_mut(|state| state.stalled_until = elapsed() + duration);
    }

    fn source() -> Option<Rc<World>> {
        STATE.with_borrow(|state| state.source.clone())
    }
}

impl Actor for Network {
    fn due(&self) -> Duration {
        Self::source()
            .map_or(Duration::MAX, |source| source.due().max(STATE.with_borrow(|state| state.stalled_until)))
    }

    fn step(&mut self, _: &World) {
        Self::source().inspect(|source| source.step(elapsed()));
    }
}

impl Dial for Network {
    fn dial(&self, _: &Credentials) -> anyhow::Result<Box<dyn Channel>> {
        let pipe = Self::source().ok_or(io::Error::from(ErrorKind::ConnectionRefused))?.connect(64 << 10);
        Ok(Box::new(STATE.with_borrow_mut(|state| {
            state.pipes.push(pipe);
            ClientEnd(state.pipes.len() - 1)
        })))
    }
}

struct ClientEnd(usize);

impl ClientEnd {
    /// Blocks until `transfer` moves a byte.
    fn wait(&self, mut transfer: impl FnMut(&mut Pipe) -> usize) -> io::Result<usize> {
        let (pipe, mut waited) = (STATE.with_borrow(|state| Rc::clone(&state.pipes[self.0])), Duration::ZERO);
        while waited < IO_TIMEOUT {
            if pipe.borrow().is_reset || pipe.borrow().is_closed {
                return Err(ErrorKind::ConnectionReset.into());
            }
            if let moved @ 1.. = transfer(&mut pipe.borrow_mut()) {
                return Ok(moved);
            }
            let pause = Duration::from_micros(50) + waited / 8;
            simulated::sleep(pause);
            waited += pause;
        }
        Err(ErrorKind::WouldBlock.into())
    }
}

impl Read for ClientEnd {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (mut bytes, limit) = (Vec::new(), buffer.len().min([300, usize::MAX][fastrand::usize(..2)]));
        let len = self.wait(|pipe| pipe.read(limit, &mut bytes))?;
        buffer[..len].copy_from_slice(&bytes);
        Ok(len)
    }
}

impl Write for ClientEnd {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.wait(|pipe| pipe.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for ClientEnd {
    fn drop(&mut self) {
        STATE.try_with(|state| state.borrow().pipes[self.0].borrow_mut().reset()).ok();
    }
}
