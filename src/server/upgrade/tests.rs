use std::io::{Cursor, Read, Write};

use super::frames::{Frame, Kind};
use super::successor::read_connections;
use super::transfer::Transfer;
use super::*;
use crate::config::Config;
use crate::learn::Runtime;
use crate::protocol::Protocol;
use crate::server::{Secrets, Server};
use crate::store::snapshot::{Manifest, Receiver};
use crate::store::{Client, Counters, StoreHandle};

/// It sends what an old process once did, whatever it is asked.
struct Recording(Cursor<&'static [u8]>);

impl Read for Recording {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Recording {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[test]
fn the_frames_of_version_1_are_understood() {
    let mut old = Recording(Cursor::new(include_bytes!("../../../tests/files/version-1.upgrade")));
    let [welcome, connections, manifest] = [(); 3].map(|()| Frame::read(&mut old).unwrap());
    let welcome: Welcome = serde_json::from_slice(welcome.parts::<3>(Kind::Welcome).unwrap()[0]).unwrap();
    assert_eq!((welcome.version, &*welcome.policy), (1, "forecast"));
    let [PassedConnection { session, .. }] = &read_connections(&connections).unwrap()[..] else { panic!() };
    assert_eq!((session.protocol, &session.input[..]), (Protocol::Ascii, &b"set half 0 0 4\r\nab"[..]));

    let config = Config::load(&[], &[]).unwrap();
    let (server, _) =
        Server::assemble(config, Secrets::default(), 1, None, true, |_| Runtime::inline()).unwrap();
    let ([manifest, dictionaries], store) = (manifest.parts(Kind::Manifest).unwrap(), &server.store);
    let manifest: Manifest = serde_json::from_slice(manifest).unwrap();
    let receiver = Receiver::new(store, "forecast", &manifest, dictionaries).unwrap();
    let mut transfer = Transfer::supervisor(&server, Box::new(old), receiver, manifest.items);
    while transfer.step(&server).is_zero() {}
    assert_eq!((store.usage().items, store.usage().savings.items), (3, 1));

    let (counters, mut client) = (Counters::default(), Client::default());
    let mut handle = StoreHandle::new(store, &counters, &mut client, store.clock.now());
    let mut get = |key: &[u8]| {
        let item = handle.get(store.key(key), None).unwrap().unwrap();
        (item.flags, item.cas, item.value.start(32))
    };
    assert_eq!(get(b"plain"), (7, 1234, b"hello".into()));
    assert_eq!(get(b"page:2410").2, b"e96f6cbe90478028ef438a6a97f49f90");
}
