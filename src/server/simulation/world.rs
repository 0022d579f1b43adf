//! The scheduler: it steps whatever is due, in a random order, and checks each step.
//!
//! A background task that blocks on the device, or yields, calls the scheduler again from within its step. So
//! requests run at the same points of its work as they do between real threads.

use std::cell::{Cell, RefCell};
use std::ffi::OsString;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Wake, Waker};
use std::time::Duration;

use mio::Token;

use super::drive::{Condition, Drive, Reads};
use super::socket::{Pipe, ServerEnd};
use crate::config::Config;
use crate::learn::Runtime;
use crate::protocol::{Protocol, Session};
use crate::server::background::{Supervisor, supervisors};
use crate::server::net::Uring;
use crate::server::worker::{Connection, ConnectionPermit, Worker};
use crate::server::{Secrets, Server};
use crate::store::VISITS;
use crate::store::flash::{Device, Flash};
use crate::store::snapshot::{self, LoadOptions, SaveOptions};
use crate::time::simulated::{self, elapsed};

/// Steps in a row in which a worker asks to go on at once, and transfers nothing.
const MAX_FUTILE_STEPS: u32 = 1000;

/// The items that one background step may look at.
const MAX_VISITS: usize = 30_000;

/// A task's wake-up is seen within this time.
const WAKE_LATENCY: Duration = Duration::from_millis(2);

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
    fn new(server: &Arc<Server>, drive: &Arc<Drive>) -> Self {
        let (is_woken, progress) = (Arc::<WakeFlag>::default(), Rc::<Cell<u64>>::default());
        let (waker, reads) =
            (Waker::from(Arc::clone(&is_woken)), Reads::new(Arc::clone(drive), Rc::clone(&progress)));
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
        let timeout = self.worker.step();
        self.timeout = timeout.map_or(Duration::MAX, |timeout| elapsed() + timeout);
        self.pipes.retain(|(_, pipe)| !pipe.borrow().is_closed);
        let is_futile = self.progress.take() == 0 && timeout == Some(Duration::ZERO);
        self.futile_steps = if is_futile { self.futile_steps + 1 } else { 0 };
        assert!(self.futile_steps < MAX_FUTILE_STEPS, "a worker spins");
        world.worker_steps.update(|steps| steps + 1);
        world.server.store.check_settled();
    }
}

struct BackgroundThread {
    supervisor: Supervisor,
    due: Duration,
}

impl Actor for BackgroundThread {
    fn due(&self) -> Duration {
        self.due
    }

    fn step(&mut self, world: &World) {
        VISITS.set(0);
        let pause = self.supervisor.step(&world.server);
        assert!(
            VISITS.get() < MAX_VISITS,
            "one step of {} looked at {} items",
            self.supervisor.health.name,
            VISITS.get()
        );
        world
            .busy_steps
            .update(|steps| steps + u64::from(pause <= Duration::from_micros(100) && VISITS.get() == 0));
        // Steps take little simulated time, so one that has a CPU budget would get through far more than it can.
        let debt = self
            .supervisor
            .cpu_budget
            .map_or(Duration::ZERO, |_| Duration::from_millis(fastrand::u64(..100)));
        self.due = elapsed() + pause.min(WAKE_LATENCY).max(debt);
    }
}

/// What outlives a server.
#[derive(Clone)]
pub struct Machine {
    pub arguments: String,
    pub shards: usize,
    pub drive: Arc<Drive>,
}

impl Machine {
    /// Also starts the clock, and seeds every random choice on this thread.
    pub fn new(seed: u64, arguments: &str, shards: usize) -> Self {
        fastrand::seed(seed);
        simulated::start();
        Self { arguments: arguments.into(), shards, drive: Arc::default() }
    }

    pub fn boot(&self, saved: Option<&[u8]>) -> Rc<World> {
        let config =
            Config::load(&self.arguments.split_whitespace().map(OsString::from).collect::<Vec<_>>(), &[])
                .unwrap();
        let (options, flags) = (config.flash_options(), &config.flags);
        let flash = options.files.first().map(|file| {
            let device = Device::new(Arc::clone(&self.drive) as _, file.path.clone()).unwrap();
            Flash::new(vec![device], &options, flags.memory_limit, flags.max_item_size).unwrap()
        });
        let (server, maintenance) =
            Server::assemble(config, Secrets::default(), self.shards, flash, |_| Runtime::inline()).unwrap();
        if let Some(file) = saved {
            let (store, config) = (&server.store, &server.config);
            let options = LoadOptions {
                plain_keys: config.uncompressed_keys().unwrap(),
                ..config.flags.policy[..].into()
            };
            snapshot::load(store, store.clock.now(), options, file).unwrap();
        }
        let tasks = supervisors(&server, maintenance).unwrap();
        let tasks = [tasks.maintenance].into_iter().chain(tasks.compressors).chain(tasks.flash);
        let workers: Vec<_> = (0..server.config.flags.threads)
            .map(|_| Rc::new(RefCell::new(WorkerThread::new(&server, &self.drive))))
            .collect();
        let world = Rc::new(World {
            server,
            machine: self.clone(),
            actors: RefCell::new(workers.iter().map(|worker| Rc::clone(worker) as _).collect()),
            workers,
            worker_steps: 0.into(),
            busy_steps: 0.into(),
            failure: None.into(),
        });
        tasks.for_each(|supervisor| {
            world.add(Rc::new(RefCell::new(BackgroundThread { supervisor, due: Duration::ZERO })))
        });
        let scheduler = Rc::downgrade(&world);
        simulated::set_scheduler(Some(Rc::new(move |duration| {
            if let Some(world) = scheduler.upgrade() {
                world.run_within_step(duration);
            }
        })));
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
    /// A check that failed within a background step. Its supervisor would take it for the task's own panic.
    failure: Cell<Option<Box<dyn std::any::Any + Send>>>,
}

impl World {
    pub fn add(&self, actor: Rc<RefCell<dyn Actor>>) {
        self.actors.borrow_mut().push(actor);
    }

    pub fn remove(&self, actor: &Rc<RefCell<dyn Actor>>) {
        self.actors.borrow_mut().retain(|other| !Rc::ptr_eq(other, actor));
    }

    pub fn set_drive(&self, condition: Condition) {
        *self.machine.drive.condition.lock() = condition;
    }

    /// `capacity` is what the socket buffers in each direction.
    pub fn connect(&self, capacity: usize) -> Rc<RefCell<Pipe>> {
        let (permit, pipe) = (
            ConnectionPermit::acquire(&self.server, "client".into(), "listener".into()).unwrap(),
            Pipe::new(capacity),
        );
        let thread = &mut *self.workers[permit.worker].borrow_mut();
        let stream = ServerEnd::new(Rc::clone(&pipe), Rc::clone(&thread.progress));
        let token =
            thread.worker.table.add(Connection::new(stream, Session::new(Protocol::Auto, false), permit));
        thread.pipes.push((token, Rc::clone(&pipe)));
        thread.is_woken.0.store(true, Relaxed);
        pipe
    }

    /// Makes at least one step. It ends later if a task is blocked beyond that.
    pub fn run_for(&self, duration: Duration) {
        let end = elapsed() + duration;
        self.step(end);
        while elapsed() < end {
            self.step(end);
        }
    }

    fn run_within_step(&self, duration: Duration) {
        let visits = VISITS.get();
        if let Err(failure) =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| self.run_for(duration)))
        {
            self.failure.set(Some(failure));
            std::panic::resume_unwind(Box::new(()));
        }
        VISITS.set(visits);
    }

    /// Steps one actor that is due, or else lets time pass until one is, or until `end`.
    pub fn step(&self, end: Duration) {
        let (mut next, mut chosen, mut due) = (end, None, 0);
        // One that is borrowed is blocked within its step.
        for (actor, time) in
            self.actors.borrow().iter().filter_map(|actor| Some((actor, actor.try_borrow().ok()?.due())))
        {
            next = next.min(time);
            due += usize::from(time <= elapsed());
            if time <= elapsed() && fastrand::usize(..due) == 0 {
                chosen = Some(Rc::clone(actor));
            }
        }
        let Some(actor) = chosen else { return simulated::advance(next.saturating_sub(elapsed())) };
        actor.borrow_mut().step(self);
        if let Some(failure) = self.failure.take() {
            std::panic::resume_unwind(failure);
        }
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
