//! The old process's side of an upgrade.

use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::frames::{self, Frame, Kind, MAX_DESCRIPTORS};
use super::{Hello, PAUSED_TIMEOUT, PassedConnection, START_TIMEOUT, VERSION, Welcome, is_trusted, transfer};
use crate::inherited::{Inherited, Kept};
use crate::server::Server;
use crate::server::net::{ACCEPT_RETRY, Stream, Transport, bind_unix, listen};
use crate::server::temp_path::{self, TempPath};
use crate::server::threads::{Paused, Threads};
use crate::server::worker::{Connection, Worker};
use crate::store::snapshot::Manifest;
use crate::store::warm_up::Phase;

/// How long TLS connections have to finish their requests.
const TLS_GRACE: Duration = Duration::from_millis(30);

pub struct UpgradeSocket {
    listener: UnixListener,
    _file: TempPath,
}

/// A new process that is set up, and waits for the connections.
pub struct Successor(UnixStream);

/// The server has stopped for good, and its items have yet to pass.
pub struct Committed {
    socket: UnixStream,
    paused: Paused,
}

impl UpgradeSocket {
    pub fn bind(path: &Path, inherited: &mut Inherited) -> Result<Self> {
        let bound = bind_unix(path, 0o600, inherited).and_then(|(socket, file)| {
            listen(&socket, 8)?;
            Ok(Self { listener: socket.into(), _file: file })
        });
        bound.with_context(|| format!("upgrade-socket {}", path.display()))
    }

    /// Greets one process at a time, while the server goes on.
    pub fn spawn(self, server: &Arc<Server>, kept: Arc<Kept>) -> Result<mpsc::Receiver<Successor>> {
        let (listener, server) = (tokio::net::UnixListener::from_std(self.listener)?, Arc::clone(server));
        let (sender, successors) = mpsc::channel(1);
        tokio::spawn(async move {
            let _file = self._file;
            // A slot is free once the last one has had its turn.
            while let Ok(slot) = sender.reserve().await {
                let Ok(socket) = listener.accept().await.and_then(|(socket, _)| socket.into_std()) else {
                    tokio::time::sleep(ACCEPT_RETRY).await;
                    continue;
                };
                let (server, kept, (done, greeted)) =
                    (Arc::clone(&server), Arc::clone(&kept), tokio::sync::oneshot::channel());
                // A stop would wait for one of tokio's threads.
                std::thread::Builder::new()
                    .name("upgrade".into())
                    .spawn(move || done.send(greet(socket, &server, &kept)).ok())
                    .ok();
                match greeted.await {
                    Ok(Ok(successor)) => slot.send(successor),
                    Ok(Err(error)) => tracing::warn!(
                        "upgrade: the new process has not started, so this one carries on: {error:#}"
                    ),
                    Err(_) => tracing::warn!("upgrade: cannot start a thread"),
                }
            }
        });
        Ok(successors)
    }
}

fn refuse<T>(mut socket: &UnixStream, error: anyhow::Error) -> Result<T> {
    frames::write(&mut socket, Kind::Refusal, &[format!("{error:#}").as_bytes()]).ok();
    Err(error)
}

fn greet(socket: UnixStream, server: &Server, kept: &Kept) -> Result<Successor> {
    let welcome = |mut socket: &UnixStream| {
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(Some(PAUSED_TIMEOUT)).and(socket.set_write_timeout(Some(PAUSED_TIMEOUT)))?;
        ensure!(is_trusted(socket)?, "only the same user, or root, may take over");
        let Hello { versions } =
            serde_json::from_slice(Frame::read(&mut socket)?.parts::<1>(Kind::Hello)?[0])?;
        ensure!(
            versions.contains(&VERSION),
            "the old process speaks version {VERSION}, and the new one {versions:?}"
        );
        ensure!(transfer::await_end(server, START_TIMEOUT / 2), "the last upgrade has not ended");
        for descriptors in kept.descriptors().collect::<Vec<_>>().chunks(MAX_DESCRIPTORS) {
            frames::write_with(socket, Kind::Descriptors, &[], descriptors)?;
        }
        let (store, eviction) = (&server.store, server.eviction.load());
        let ended = store.warm_up.sources.iter().filter(|source| source.phase() >= Phase::Flushing);
        let welcome = Welcome {
            version: VERSION,
            policy: eviction.policy.name.into(),
            has_logins: server.config.password_file.is_some(),
            flash_segment_size: store.flash.as_ref().map(|flash| flash.segments.size),
            ended_sources: ended.map(|source| source.name.clone()).collect(),
        };
        let (model, templates) =
            (eviction.export_model(), store.families.runtime.export_model().unwrap_or_default());
        frames::write(&mut socket, Kind::Welcome, &[&serde_json::to_vec(&welcome)?, &model, &templates])?;
        tracing::info!("upgrade: a new process is starting");
        socket.set_read_timeout(Some(START_TIMEOUT))?;
        Frame::read(&mut socket)?.parts::<0>(Kind::Prepared)?;
        Ok(socket.set_read_timeout(Some(PAUSED_TIMEOUT))?)
    };
    welcome(&socket).or_else(|error| refuse(&socket, error)).map(|()| Successor(socket))
}

impl Successor {
    /// It blocks the main thread, so that no connection is accepted meanwhile. After an error the server goes on.
    pub fn hand_over(self, server: &Server, threads: &Threads) -> Result<Committed> {
        let paused = self.send_state(server, threads).or_else(|error| refuse(&self.0, error))?;
        temp_path::leave_to_another_process(true);
        // Their threads have not paused, and must import nothing more.
        server.store.warm_up.sources.iter().for_each(|source| _ = source.enter(Phase::Released));
        threads.dismiss_workers();
        server.command_log.close();
        Ok(Committed { socket: self.0, paused })
    }

    fn send_state(&self, server: &Server, threads: &Threads) -> Result<Paused> {
        let (mut socket, started) = (&self.0, Instant::now());
        let mut paused = threads.pause_tasks(PAUSED_TIMEOUT).context("a background task does not pause")?;
        let tls_deadline = Instant::now() + TLS_GRACE;
        while server.config.flags.enable_ssl
            && threads.pause_workers(&mut paused, Worker::close_idle_tls, PAUSED_TIMEOUT)?.contains(&false)
            && Instant::now() < tls_deadline
        {
            paused.resume_workers();
            std::thread::sleep(Duration::from_millis(1));
        }
        paused.resume_workers();
        let shared = Arc::new(Mutex::new(self.0.try_clone()?));
        let send =
            move |worker: &mut Worker<Stream>| send_connections(worker.table.connections(), &shared.lock());
        let sent =
            threads.pause_workers(&mut paused, send, PAUSED_TIMEOUT)?.into_iter().sum::<Result<usize>>()?;
        if let Some(source) = server
            .store
            .warm_up
            .sources
            .iter()
            .find(|source| source.is_behind() || source.phase() == Phase::Flushing)
        {
            bail!("deletes wait for {}, which it warms up from", source.name);
        }
        let (manifest, dictionaries) = Manifest::of(&server.store, server.eviction.load().policy.name);
        frames::write(&mut socket, Kind::Manifest, &[&serde_json::to_vec(&manifest)?, &dictionaries])?;
        Frame::read(&mut socket)?.parts::<0>(Kind::Ready)?;
        frames::write(&mut socket, Kind::Commit, &[])?;
        let millis = started.elapsed().as_secs_f64() * 1e3;
        tracing::info!(
            "upgrade: {sent} connections have passed in {millis:.0} ms, and {} items follow",
            manifest.items
        );
        Ok(paused)
    }
}

/// Returns how many could pass.
fn send_connections<'a>(
    connections: impl Iterator<Item = &'a Connection<Stream>>,
    socket: &UnixStream,
) -> Result<usize> {
    let mut passing = connections
        .filter_map(|connection| Some((connection.stream.plain()?, connection, connection.suspend()?)));
    let mut count = 0;
    loop {
        let (mut descriptors, mut parts) = (Vec::new(), Vec::new());
        for (descriptor, connection, mut session) in passing.by_ref().take(MAX_DESCRIPTORS) {
            let (peer, buffers) =
                (&connection.permit.peer, [&mut session.input, &mut session.output].map(std::mem::take));
            let passed = PassedConnection {
                address: peer.address.clone(),
                listener: peer.listener.to_string(),
                session,
            };
            descriptors.push(descriptor);
            parts.extend([serde_json::to_vec(&passed)?].into_iter().chain(buffers));
        }
        if descriptors.is_empty() {
            return Ok(count);
        }
        frames::write_with(
            socket,
            Kind::Connections,
            &parts.iter().map(Vec::as_slice).collect::<Vec<_>>(),
            &descriptors,
        )?;
        count += descriptors.len();
    }
}

impl Committed {
    pub fn send_items(mut self, server: &Server) -> Result<()> {
        self.paused.resume_workers();
        // The tasks must never go on, since the flash is the new process's.
        std::mem::forget(self.paused);
        // Locked pages cannot be freed.
        nix::sys::mman::munlockall().ok();
        // The new process may be suspended for any time. It closes the socket if it ends.
        self.socket.set_read_timeout(None).and(self.socket.set_write_timeout(None))?;
        transfer::serve(&server.store, &mut self.socket)
            .context("upgrade: the new process has not taken all items")?;
        tracing::info!("upgrade: done");
        Ok(())
    }
}
