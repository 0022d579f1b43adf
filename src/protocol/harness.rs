//! A server without sockets, for the tests and the fuzzers.

use std::sync::Arc;

use super::*;
use crate::family::{Families, RetentionRules};
use crate::learn::Runtime;
use crate::policy::{self, Settings, Setup};
use crate::store::flash::storage::MemoryStorage;
use crate::store::flash::{Device, Flash, FlashFile, FlashOptions, FlashTasks};
use crate::store::{Client, Counters, Features, Limits};

struct StubHost;

impl Host for StubHost {
    fn stats(&self, _: &[u8]) -> Option<Stats> {
        None
    }

    fn reset_stats(&self) {}

    fn permissions(&self) -> Permissions {
        Permissions { flush: true, dumps: true, watch: true, shutdown: false, sasl: false }
    }

    fn log_in(&self, _: &[u8], _: &[u8]) -> bool {
        false
    }

    fn refresh_certificates(&self) -> anyhow::Result<()> {
        Ok(())
    }

    fn discovery(&self) -> super::Discovery {
        super::Discovery::Off
    }

    fn shut_down(&self) {}

    fn set_verbosity(&self, _: u32) {}

    fn set_extstore_option(&self, _: &str, _: &[&str]) -> Option<bool> {
        None
    }

    fn log_command(&self, _: u64, _: &'static str, _: &[u8], _: &str) {}
}

const LIMITS: Limits = Limits { memory: 16 << 20, item_size: 100_000, evict: true, cas: true, threads: 1 };

/// It takes every value that can move, at once.
fn eager_flash() -> Arc<Flash> {
    let options = FlashOptions {
        files: vec![FlashFile { path: "flash".into(), size: 32 << 20 }],
        ..FlashOptions::default()
    };
    options.tunables.set("item_age", "0");
    options.tunables.set("item_size", "0");
    let device = Device::new(Arc::new(MemoryStorage::default()), "flash".into()).unwrap();
    Flash::new(vec![device], &options, LIMITS.memory, LIMITS.item_size).unwrap()
}

/// Feeds `input` to a new server and returns the replies. `chunk_len` sets the size of each read and write.
/// Values move to flash between reads.
pub fn run_session(input: &[u8], mut chunk_len: impl FnMut() -> usize) -> Vec<u8> {
    let setup = Setup { settings: &Settings::default(), shards: 2, runtime: &Runtime::inline() };
    let factory = (policy::find("lru").unwrap().start)(&setup).unwrap();
    let flash = eager_flash();
    let features = Features { flash: Some(Arc::clone(&flash)), ..Features::default() };
    let (store, _) = Store::new(LIMITS, 2, factory, Families::inline(RetentionRules::default()), features);
    let mut writer = FlashTasks::new(&store, &flash, 1).unwrap();
    let (mut session, mut output, counters) =
        (Session::new(Protocol::Auto, false), Output::default(), Counters::default());
    let (mut lookahead, mut client) = (Lookahead::default(), Client::default());
    let (mut start, mut end, mut replies) = (0, 0, Vec::new());
    loop {
        let mut unread = &input[start..end];
        let mut context = Context {
            handle: StoreHandle::new(&store, &counters, &mut client, 1),
            lookahead: &mut lookahead,
            host: &StubHost,
            output: &mut output,
        };
        let pause = session.process(&mut unread, &mut context);
        drop(context);
        start = end - unread.len();
        store.load_now(&mut client);
        while pause == Pause::NeedsInput && writer.step(&store, 1).is_zero() {}
        while !output.is_empty() {
            output.decode_next();
            let before = replies.len();
            replies.extend(
                output.slices().flat_map(|slice| slice.to_vec()).take(chunk_len().saturating_mul(16)),
            );
            output.advance(replies.len() - before);
            output.drop_decoded();
        }
        match pause {
            Pause::OutputFull | Pause::Blocked(_) => {}
            Pause::NeedsInput if end < input.len() => end = input.len().min(end.saturating_add(chunk_len())),
            Pause::NeedsInput | Pause::Close => {
                store.check();
                return replies;
            }
        }
    }
}
