//! An upgrade, without the passing of descriptors: the sessions, the items and the flash move to a new server.

use std::cell::RefCell;
use std::io::{self, Cursor, ErrorKind, Read, Write};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::socket::Pipe;
use super::world::World;
use crate::protocol::Suspended;
use crate::server::Server;
use crate::server::upgrade::frames::Frame;
use crate::server::upgrade::transfer::{Transfer, answer};
use crate::store::snapshot::{Manifest, Receiver, Sender};
use crate::time::simulated;

/// As the new one sees it.
struct OldProcess {
    server: Arc<Server>,
    sender: Sender,
    reply: Cursor<Vec<u8>>,
    is_killed: Arc<AtomicBool>,
}

impl Write for OldProcess {
    fn write(&mut self, mut frame: &[u8]) -> io::Result<usize> {
        let len = frame.len();
        simulated::sleep(Duration::from_micros(fastrand::u64(..500)));
        let reply = answer(&self.server.store, &mut self.sender, &Frame::read(&mut frame).unwrap()).unwrap();
        self.reply = Cursor::new(reply.unwrap_or_default());
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for OldProcess {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        simulated::sleep(Duration::from_micros(fastrand::u64(..200)));
        if self.is_killed.load(Relaxed) {
            Err(ErrorKind::ConnectionReset.into())
        } else {
            self.reply.read(buffer)
        }
    }
}

pub struct Upgraded {
    pub world: Rc<World>,
    /// Setting it kills the old process.
    pub is_killed: Arc<AtomicBool>,
    /// Connections that passed with a part of a request or of a reply.
    pub busy_connections: usize,
}

impl World {
    /// What the old process does before it commits. It must be able to go on afterwards.
    pub fn offer(&self) -> Vec<(Rc<RefCell<Pipe>>, Suspended)> {
        Manifest::of(&self.server.store, "");
        self.map_connections(|connection| Some((connection.stream.pipe(), connection.suspend()?)))
    }

    pub fn is_upgrading(&self) -> bool {
        self.server.store.warm_up.is_upgrading()
    }

    pub fn upgrade(self: Rc<Self>) -> Upgraded {
        let (old, machine, connections) = (Arc::clone(&self.server), self.machine.clone(), self.offer());
        let (policy, model) = (old.eviction.load().policy.name, old.eviction.load().export_model());
        drop(self);
        let (server, maintenance) = machine.assemble(Some(&old));
        server.eviction.load().import_model(policy, &model);
        server
            .store
            .families
            .runtime
            .import_model(&old.store.families.runtime.export_model().unwrap())
            .unwrap();
        let (manifest, dictionaries) = Manifest::of(&old.store, policy);
        let receiver =
            Receiver::new(&server.store, &server.config.flags.policy, &manifest, &dictionaries).unwrap();
        let (world, is_killed) = (machine.start(server, maintenance), Arc::<AtomicBool>::default());
        let (sender, reply) = (Sender::new(&old.store), Cursor::default());
        let channel = Box::new(OldProcess { server: old, sender, reply, is_killed: Arc::clone(&is_killed) });
        world.add_thread(Transfer::supervisor(&world.server, channel, receiver, manifest.items));
        let busy_connections =
            connections.iter().filter(|(_, session)| session.input.len() + session.output.len() > 0).count();
        connections.into_iter().for_each(|(pipe, session)| world.accept(&pipe, Some(session)));
        Upgraded { world, is_killed, busy_connections }
    }
}
