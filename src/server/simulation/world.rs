//! The scheduler: it steps whatever is due, in a random order, and checks each step.

use std::cell::{Cell, RefCell};
use std::ffi::OsString;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Wake, Waker};
use std::time::Duration;

use mio::Token;

use super::drive::{Condition, Drive, Reads};
use super::network::Network;
use super::socket::{Pipe, ServerEnd};
use super::thread::{BackgroundThread, block_for};
use crate::config::Config;
use crate::learn::Runtime;
use crate::protocol::{Protocol, Session, Suspended};
use crate::server::background::{Supervisor, supervisors};
use crate::server::net::Uring;
use crate::server::worker::{Connection, ConnectionPermit, Worker};
use crate::server::{Secrets, Server, warm_up};
use crate::store::flash::{Device, Flash, FlashFile};
use crate::store::snapshot::{self, SaveOptions};
use crate::store::{Maintenance, VISITS};
use crate::time::simulated::{self, elapsed};

/// Steps in a row in which a worker asks to go on at once, transfers nothing, and looks at no item.
const MAX_FUTILE_STEPS: u32 = 1000;

const HOST_CORES: usize = 4;

pub trait Actor {
    /// When it next wants a step.
    fn due(&self) -> Duration;
    fn step(&mut self, world: &World);
}

#[derive(Default)]
struct WakeFlag(AtomicBool);

impl Wake for WakeFlag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

struct WorkerThread {
    worker: Worker<ServerEnd>,
    pipes: Vec<(Token, Rc<RefCell<Pipe>>)>,
    reads: Reads,
    is_woken: Arc<WakeFlag>,
    timeout: Duration,
    progress: Rc<Cell<u64>>,
    futile_steps: u32,
}

impl WorkerThread {
    fn new(server: &Arc<Server>, drives: &[Arc<Drive>]) -> Self {
        let (is_woken, progress) = (Arc::<WakeFlag>::default(), Rc::<Cell<u64>>::default());
        let (waker, reads) =
            (Waker::from(Arc::clone(&is_woken)), Reads::new(drives.into(), Rc::clone(&progress)));
        let worker = Worker::new(Arc::clone(server), waker, Uring::default(), Box::new(reads.clone()));
        Self { worker, pipes: Vec::new(), reads, is_woken, timeout: Duration::MAX, progress, futile_steps: 0 }
    }
}

impl Actor for WorkerThread {
    fn due(&self) -> Duration {
        let has_event =
            self.is_woken.0.load(Relaxed) || self.pipes.iter().any(|(_, pipe)| pipe.borrow().has_event);
        if has_event { Duration::ZERO } else { self.timeout.min(self.reads.next_end()) }
    }

    fn step(&mut self, world: &World) {
        self.is_woken.0.store(false, Relaxed);
        for (token, pipe) in &self.pipes {
            if std::mem::take(&mut pipe.borrow_mut().has_event) {
                self.worker.table.on_event(*token, ServerEnd::on_event);
            }
        }
        let (visits, timeout) = (VISITS.get(), self.worker.step());
        self.timeout = timeout.map_or(Duration::MAX, |timeout| elapsed() + timeout);
        self.pipes.retain(|(_, pipe)| !pipe.borrow().is_closed);
        let is_futile =
            self.progress.take() == 0 && VISITS.get() == visits && timeout == Some(Duration::ZERO);
        self.futile_steps = if is_futile { self.futile_steps + 1 } else { 0 };
        assert!(self.futile_steps < MAX_FUTILE_STEPS, "a worker spins");
        world.worker_steps.update(|steps| steps + 1);
        world.server.store.check_settled();
    }
}

/// What outlives a server.
#[derive(Clone)]
pub struct Machine {
    pub arguments: String,
    pub shards: usize,
    /// One for each flash file.
    pub drives: Vec<Arc<Drive>>,
}

impl Machine {
    /// Also starts the clock, and seeds every random choice on this thread.
    pub fn new(seed: u64, arguments: &str, shards: usize) -> Self {
        fastrand::seed(seed);
        simulated::start();
        let drives = arguments.matches("--flash-file").map(|_| Arc::default()).collect();
        Self { arguments: arguments.into(), shards, drives }
    }

    pub fn boot(&self, saved: Option<&[u8]>) -> Rc<World> {
        let (server, maintenance) = self.assemble(None);
        if let Some(file) = saved {
            let (store, config) = (&server.store, &server.config);
            snapshot::load(store, store.clock.now(), config.flags.policy[..].into(), file).unwrap();
        }
        self.start(server, maintenance)
    }

    pub fn assemble(&self, predecessor: Option<&Server>) -> (Arc<Server>, Maintenance) {
        let config =
            Config::load(&self.arguments.split_whitespace().map(OsString::from).collect::<Vec<_>>(), &[])
                .unwrap();
        let (options, flags) = (config.flash_options(), &config.flags);
        let device = |((file, drive), id): ((&FlashFile, &Arc<Drive>), u64)| {
            let mut device = Device::new(Arc::clone(drive) as _, file.path.clone()).unwrap();
            device.id = id;
            predecessor
                .iter()
                .flat_map(|old| &old.store.flash)
                .for_each(|old| device.inherit(old.segments.size));
            device
        };
        let devices: Vec<_> = options.files.iter().zip(&self.drives).zip(1..).map(device).collect();
        let flash = (!devices.is_empty())
            .then(|| Flash::new(devices, &options, flags.memory_limit, flags.max_item_size).unwrap());
        Server::assemble(config, Secrets::default(), self.shards, flash, predecessor.is_some(), |_| {
            Runtime::inline()
        })
        .unwrap()
    }

    pub fn start(&self, server: Arc<Server>, maintenance: Maintenance) -> Rc<World> {
        let tasks = supervisors(&server, maintenance, HOST_CORES).unwrap();
        let tasks = [tasks.maintenance]
            .into_iter()
            .chain(tasks.compressors)
            .chain(tasks.flash)
            .chain(warm_up::supervisors(&server, |_| Arc::new(Network)));
        let workers: Vec<_> = (0..server.config.flags.threads)
            .map(|_| Rc::new(RefCell::new(WorkerThread::new(&server, &self.drives))))
            .collect();
        let world = Rc::new(World {
            server,
            machine: self.clone(),
            actors: RefCell::new(workers.iter().map(|worker| Rc::clone(worker) as _).collect()),
            workers,
            worker_steps: 0.into(),
            busy_steps: 0.into(),
        });
        tasks.for_each(|supervisor| world.add_thread(supervisor));
        simulated::set_scheduler(Some(Rc::new(block_for)));
        world
    }
}

/// One server, from its start to its stop.
pub struct World {
    pub server: Arc<Server>,
    pub machine: Machine,
    workers: Vec<Rc<RefCell<WorkerThread>>>,
    actors: RefCell<Vec<Rc<RefCell<dyn Actor>>>>,
    pub worker_steps: Cell<u64>,
    /// Background steps that looked at no item, and asked to go on at once.
    pub busy_steps: Cell<u64>,
}

impl World {
    pub fn add(&self, actor: Rc<RefCell<dyn Actor>>) {
        self.actors.borrow_mut().push(actor);
    }

    pub fn add_thread(&self, supervisor: Supervisor) {
        self.add(Rc::new(RefCell::new(BackgroundThread::new(&self.server, supervisor))));
    }

    pub fn remove(&self, actor: &Rc<RefCell<dyn Actor>>) {
        self.actors.borrow_mut().retain(|other| !Rc::ptr_eq(other, actor));
    }

    pub fn set_drive(&self, condition: Condition) {
        self.machine.drives.iter().for_each(|drive| drive.set(condition));
    }

    /// `capacity` is what the socket buffers in each direction.
    pub fn connect(&self, capacity: usize) -> Rc<RefCell<Pipe>> {
        let pipe = Pipe::new(capacity);
        self.accept(&pipe, None);
        pipe
    }

    /// With the session, if it comes from another server.
    pub fn accept(&self, pipe: &Rc<RefCell<Pipe>>, session: Option<Suspended>) {
        let permit = ConnectionPermit::acquire(&self.server, "client".into(), "listener".into()).unwrap();
        let thread = &mut *self.workers[permit.worker].borrow_mut();
        let stream = ServerEnd::new(Rc::clone(pipe), Rc::clone(&thread.progress));
        let token = thread.worker.table.add(match session {
            Some(session) => Connection::resume(stream, session, permit),
            None => Connection::new(stream, Session::new(Protocol::Auto, false), permit),
        });
        thread.pipes.push((token, Rc::clone(pipe)));
        let pipe = &mut *pipe.borrow_mut();
        (pipe.is_closed, pipe.has_event) = (false, true);
    }

    pub fn map_connections<T>(&self, map: impl Fn(&Connection<ServerEnd>) -> Option<T>) -> Vec<T> {
        let of_worker = |thread: &Rc<RefCell<WorkerThread>>| {
            thread.borrow().worker.table.connections().filter_map(&map).collect::<Vec<_>>()
        };
        self.workers.iter().flat_map(of_worker).collect()
    }

    pub fn due(&self) -> Duration {
        self.actors.borrow().iter().map(|actor| actor.borrow().due()).min().unwrap_or(Duration::MAX)
    }

    /// Makes at least one step.
    pub fn run_for(&self, duration: Duration) {
        let end = elapsed() + duration;
        self.step(end);
        while elapsed() < end {
            self.step(end);
        }
    }

    /// Steps one actor that is due, or else lets time pass until one is, or until `end`.
    pub fn step(&self, end: Duration) {
        let (mut next, mut chosen, mut due) = (end, None, 0);
        for actor in self.actors.borrow().iter() {
            let time = actor.borrow().due();
            next = next.min(time);
            due += usize::from(time <= elapsed());
            if time <= elapsed() && fastrand::usize(..due) == 0 {
                chosen = Some(Rc::clone(actor));
            }
        }
        let Some(actor) = chosen else { return simulated::advance(next.saturating_sub(elapsed())) };
        actor.borrow_mut().step(self);
        simulated::advance(Duration::from_micros(fastrand::u64(1..30)));
    }

    /// A clean stop. Dropping it instead is a crash.
    pub fn save(self: Rc<Self>) -> Vec<u8> {
        self.set_drive(Condition::Healthy);
        let server = Arc::clone(&self.server);
        drop(self);
        let (store, mut file) = (&server.store, Vec::new());
        let flash = store.flash.as_ref().map(|flash| flash.seal());
        let options = SaveOptions { flash, ..server.config.flags.policy[..].into() };
        snapshot::save(store, store.clock.now(), options, &mut file).unwrap();
        file
    }
}
