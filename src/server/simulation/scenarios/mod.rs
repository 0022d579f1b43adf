//! Cases that need an exact setup. Times are simulated, so their limits are exact.

mod background;
mod clients;
mod compression;
mod flash;
mod matching;
mod writers;

use std::rc::Rc;
use std::time::Duration;

use super::drive::Condition;
use super::world::{Machine, World};
use crate::server::ConnectionEvent;
use crate::store::compress::tests::text;
use crate::store::flash::Fault;
use crate::time::simulated::elapsed;

const SECOND: Duration = Duration::from_secs(1);

impl World {
    fn store_all(&self, numbers: std::ops::Range<usize>, value: impl Fn(usize) -> String) {
        let requests: String =
            numbers.clone().map(|number| set(&format!("k{number}"), &value(number))).collect();
        assert_eq!(self.request(&requests), "STORED\r\n".repeat(numbers.len()));
    }

    /// Panics if any has another value.
    fn count_hits(&self, numbers: std::ops::Range<usize>, value: impl Fn(usize) -> String) -> usize {
        let is_hit = |&number: &usize| match self.request(&format!("mg k{number} v\r\n")) {
            miss if miss == "EN\r\n" => false,
            hit => {
                hit == format!("VA {}\r\n{}\r\n", value(number).len(), value(number))
                    || panic!("k{number} is wrong")
            }
        };
        numbers.filter(is_hit).count()
    }

    fn move_all_to_flash(&self) {
        self.request("extstore item_age 0\r\n");
        self.run_for(SECOND);
    }

    fn faults(&self, fault: Fault) -> u64 {
        self.server.store.flash.as_ref().unwrap().counters.faults(fault)
    }

    fn shed(&self) -> u64 {
        self.server.connections.events()[ConnectionEvent::Shed as usize]
    }
}

fn boot(arguments: &str, shards: usize) -> Rc<World> {
    Machine::new(1, &format!("--no-insight -t 1 {arguments}"), shards).boot(None)
}

fn set(key: &str, value: &str) -> String {
    format!("set {key} 0 0 {}\r\n{value}\r\n", value.len())
}

/// It does not compress.
fn noise(len: usize) -> impl Fn(usize) -> String + Copy {
    move |number| {
        let mut random = fastrand::Rng::with_seed(number as u64);
        (0..len).map(|_| random.alphanumeric()).collect()
    }
}

fn words(len: usize) -> impl Fn(usize) -> String + Copy {
    move |number| String::from_utf8(text(0, number as u64, len)).unwrap()
}
