//! Auto-discovery: looks up `cluster-nodes`, for `config get cluster`. The nodes never talk to each other.

mod list;

use std::collections::HashSet;
use std::net::ToSocketAddrs;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use parking_lot::Mutex;

use crate::config::NodeAddress;
use crate::protocol::Discovery;
use list::{Node, NodeList};

const LOOKUP_PERIOD: Duration = Duration::from_secs(5);
/// A start waits this long at most for the first look-ups.
const MAX_START_DELAY: Duration = Duration::from_secs(3);
/// Versions are seconds since 2020, because some clients read them as signed 32-bit numbers.
const VERSION_EPOCH: Duration = Duration::from_secs(1_577_836_800);

/// The sender is dropped once the names have been looked up.
type Request = (Vec<NodeAddress>, Sender<()>);

#[derive(Default)]
pub struct Cluster {
    published: Arc<Mutex<Discovery>>,
    /// To the thread that makes the look-ups, which may block for long. It starts with the first names.
    requests: Mutex<Option<Sender<Request>>>,
}

impl Cluster {
    pub fn discovery(&self) -> Discovery {
        self.published.lock().clone()
    }

    pub fn start(names: &[NodeAddress]) -> anyhow::Result<Self> {
        let cluster = Self::default();
        if !names.is_empty() {
            cluster.set(names)?.recv_timeout(MAX_START_DELAY).ok();
        }
        Ok(cluster)
    }

    /// The result disconnects once they have been looked up.
    pub fn set(&self, names: &[NodeAddress]) -> anyhow::Result<Receiver<()>> {
        let requests = match &mut *self.requests.lock() {
            Some(requests) => requests.clone(),
            none => {
                let (sender, receiver) = channel();
                let resolver = Resolver { published: Arc::clone(&self.published), ..Resolver::default() };
                *self.published.lock() = Discovery::Unresolved;
                let thread = std::thread::Builder::new().name("cluster".into());
                thread.spawn(move || resolver.run(&receiver)).context("cannot start a thread")?;
                none.insert(sender).clone()
            }
        };
        let (done, has_ended) = channel();
        requests.send((names.into(), done)).ok();
        Ok(has_ended)
    }
}

#[derive(Default)]
struct Resolver {
    published: Arc<Mutex<Discovery>>,
    list: NodeList,
    failing: HashSet<NodeAddress>,
    nodes: Option<Vec<Node>>,
    version: u64,
}

impl Resolver {
    fn run(mut self, requests: &Receiver<Request>) {
        let mut names = Vec::new();
        loop {
            let _done = match requests.recv_timeout(LOOKUP_PERIOD) {
                Ok((new, done)) => {
                    names = new;
                    Some(done)
                }
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            names.iter().for_each(|name| self.look_up(name));
            if let Some(nodes) = self.list.nodes(&names).filter(|nodes| Some(nodes) != self.nodes.as_ref()) {
                self.publish(nodes);
            }
        }
    }

    fn look_up(&mut self, name: &NodeAddress) {
        let found = (name.host.as_str(), name.port).to_socket_addrs();
        match self.list.update(name, found.map(|found| found.map(|address| address.ip()).collect())) {
            Ok(()) => _ = self.failing.remove(name),
            Err(error) if self.failing.insert(name.clone()) => {
                tracing::warn!(
                    "cluster-nodes: cannot look up {}, so any list stays as it was: {error}",
                    name.host
                );
            }
            Err(_) => {}
        }
    }

    /// A version is the time of its change, so it also rises across restarts, and from node to node. It is published
    /// when that second has ended, so that a quick restart cannot use it again.
    fn publish(&mut self, nodes: Vec<Node>) {
        let now = (SystemTime::UNIX_EPOCH + VERSION_EPOCH).elapsed().unwrap_or_default();
        std::thread::sleep(Duration::from_secs(now.as_secs() + 1) - now);
        self.version = now.as_secs().max(self.version + 1);
        let line = self.nodes.insert(nodes).iter().map(Node::to_string).collect::<Vec<_>>().join(" ");
        *self.published.lock() = if line.is_empty() {
            Discovery::Off
        } else {
            Discovery::Nodes(format!("{}\n{line}\n", self.version).into())
        };
        tracing::info!("cluster-nodes: version {} is [{line}]", self.version);
    }
}
