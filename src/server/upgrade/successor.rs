//! The new process's side of an upgrade.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use socket2::Socket;

use super::frames::{self, Frame, Kind};
use super::transfer::Transfer;
use super::{Hello, PAUSED_TIMEOUT, PassedConnection, START_TIMEOUT, VERSION, Welcome, is_trusted};
use crate::config::Config;
use crate::inherited::Inherited;
use crate::server::net::Stream;
use crate::server::worker::{Connection, ConnectionPermit};
use crate::server::{Server, Threads, temp_path};
use crate::store::snapshot::{Manifest, Receiver};

/// For an answer of the old process, which may first wait for its tasks and its workers.
const ANSWER_TIMEOUT: std::time::Duration = PAUSED_TIMEOUT.saturating_mul(10);

/// A process that still serves.
pub struct Predecessor {
    socket: UnixStream,
    welcome: Welcome,
    model: Vec<u8>,
    templates: Vec<u8>,
}

/// One that has paused, and goes on if this is dropped.
pub struct Paused {
    predecessor: Predecessor,
    connections: Vec<(Socket, PassedConnection)>,
    receiver: Receiver,
    items: u64,
}

impl Predecessor {
    /// `None` if no process listens there.
    pub fn connect(path: &Path) -> Result<Option<(Self, Inherited)>> {
        let greet = |socket: UnixStream| {
            socket
                .set_read_timeout(Some(START_TIMEOUT))
                .and(socket.set_write_timeout(Some(ANSWER_TIMEOUT)))?;
            // A refusal may come, and the socket close, before this is sent.
            frames::write(
                &mut &socket,
                Kind::Hello,
                &[&serde_json::to_vec(&Hello { versions: vec![VERSION] })?],
            )
            .ok();
            let (mut frame, mut descriptors) = (Frame::read_with_descriptors(&socket)?, Vec::new());
            while frame.is(Kind::Descriptors) {
                descriptors.extend(frame.descriptors);
                frame = Frame::read_with_descriptors(&socket)?;
            }
            let [welcome, model, templates] = frame.parts(Kind::Welcome)?;
            let welcome: Welcome = serde_json::from_slice(welcome)?;
            ensure!(welcome.version == VERSION, "it speaks version {}", welcome.version);
            socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
            temp_path::leave_to_another_process(true);
            Ok((
                Self { socket, welcome, model: model.into(), templates: templates.into() },
                Inherited::new(descriptors),
            ))
        };
        match UnixStream::connect(path) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                Ok(None)
            }
            connected => connected.map_err(Into::into).and_then(greet).map(Some),
        }
        .with_context(|| format!("cannot take over from the process at {}", path.display()))
    }

    /// A source that the old process has let go of may hold old values.
    pub fn drop_ended_sources(&self, config: &mut Config) {
        config.flags.warm_from.retain(|source| !self.welcome.ended_sources.contains(&source.to_string()));
    }

    pub fn flash_segment_size(&self) -> Option<u64> {
        self.welcome.flash_segment_size
    }

    /// Must follow the change of user, and precede the server's threads. Clients wait from here on.
    pub fn pause(self, server: &Server) -> Result<Paused> {
        let pause = || {
            ensure!(is_trusted(&self.socket)?, "it runs as another user");
            let eviction = server.eviction.load();
            eviction.import_model(&self.welcome.policy, &self.model);
            if let Err(error) = server.store.families.runtime.import_model(&self.templates) {
                tracing::warn!("key families start unlearned: {error:#}");
            }
            frames::write(&mut &self.socket, Kind::Prepared, &[])?;
            let (mut frame, mut connections) = (Frame::read_with_descriptors(&self.socket)?, Vec::new());
            while frame.is(Kind::Connections) {
                let passed = read_connections(&frame)?;
                connections.extend(frame.descriptors.into_iter().map(Socket::from).zip(passed));
                frame = Frame::read_with_descriptors(&self.socket)?;
            }
            let [manifest, dictionaries] = frame.parts(Kind::Manifest)?;
            let manifest: Manifest = serde_json::from_slice(manifest)?;
            let receiver = Receiver::new(&server.store, eviction.policy.name, &manifest, dictionaries)?;
            ensure!(
                connections.len() <= server.config.flags.conn_limit,
                "it has {} connections: raise -c",
                connections.len()
            );
            Ok((connections, receiver, manifest.items))
        };
        let (connections, receiver, items) = pause().context("cannot take over from the old process")?;
        Ok(Paused { predecessor: self, connections, receiver, items })
    }
}

pub(super) fn read_connections(frame: &Frame) -> Result<Vec<PassedConnection>> {
    let read = |&[head, input, output]: &[&[u8]; 3]| {
        let mut passed: PassedConnection = serde_json::from_slice(head)?;
        (passed.session.input, passed.session.output) = (input.into(), output.into());
        Ok(passed)
    };
    frame.all_parts()?.as_chunks().0.iter().map(read).collect()
}

impl Paused {
    /// Ends the old process's service, and starts this one's.
    pub fn commit(self, server: &Arc<Server>, threads: &Threads, on_commit: impl FnOnce()) -> Result<()> {
        let Predecessor { mut socket, welcome, .. } = self.predecessor;
        frames::write(&mut socket, Kind::Ready, &[]).ok();
        (Frame::read(&mut socket).and_then(|frame| frame.parts::<0>(Kind::Commit).map(drop)))
            .context("cannot take over from the old process")?;
        temp_path::leave_to_another_process(false);
        on_commit();
        tracing::info!(
            "upgrade: took over {} connections, and {} items follow",
            self.connections.len(),
            self.items
        );
        threads.spawn_detached(
            server,
            Transfer::supervisor(server, Box::new(socket), self.receiver, self.items),
        )?;
        let has_logins = server.config.password_file.is_some();
        for (socket, PassedConnection { address, listener, mut session }) in self.connections {
            session.is_admitted &= welcome.has_logins || !has_logins;
            if let Some(permit) = ConnectionPermit::acquire(server, address, listener.into()) {
                threads.workers[permit.worker].deliver(Connection::resume(
                    Stream::new(socket, None)?,
                    session,
                    permit,
                ));
            }
        }
        Ok(())
    }
}
