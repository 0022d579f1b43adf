//! `forecached replay`, against a mock server that can be made to misbehave.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::thread;

use serde_json::Value;

type Store = HashMap<String, Vec<u8>>;

fn replay(arguments: &str) -> Result<Value, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_forecached"));
    let output = command.args(["replay", "--output", "json"]).args(arguments.split(' ')).output().unwrap();
    serde_json::from_slice(&output.stdout).map_err(|_| String::from_utf8(output.stderr).unwrap())
}

/// Serves one connection and never evicts. `tamper` sees each reply to a hit.
fn serve(listener: &TcpListener, tamper: fn(&mut Vec<u8>)) -> Store {
    let (mut socket, mut store) = (listener.accept().unwrap().0, Store::new());
    socket.set_nodelay(true).unwrap();
    let (mut reader, mut line) = (BufReader::new(socket.try_clone().unwrap()), String::new());
    while reader.read_line(&mut line).unwrap_or(0) > 0 {
        let reply = match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["get", key] => store.get(key).cloned().map_or(b"END\r\n".into(), |mut reply| {
                tamper(&mut reply);
                reply
            }),
            ["delete", key] => store.remove(key).map_or("NOT_FOUND\r\n", |_| "DELETED\r\n").into(),
            ["set" | "add", key, flags, ttl, size] => {
                if ttl != "0" {
                    store.insert("last TTL".into(), ttl.into());
                }
                let mut value = vec![0; size.parse::<usize>().unwrap() + 2];
                reader.read_exact(&mut value).unwrap();
                let header = format!("VALUE {key} {flags} {size}\r\n");
                store.insert(key.into(), [header.as_bytes(), &value, b"END\r\n"].concat());
                b"STORED\r\n".into()
            }
            _ => panic!("{line}"),
        };
        socket.write_all(&reply).ok();
        line.clear();
    }
    store
}

fn replay_against(tamper: fn(&mut Vec<u8>), arguments: &str) -> (Result<Value, String>, Store) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let server = thread::spawn(move || serve(&listener, tamper));
    (replay(&format!("{arguments} --server {address}")), server.join().unwrap())
}

#[test]
fn a_key_misses_once_however_deep_the_pipeline() {
    let (report, store) = replay_against(|_| {}, "zipf:keys=20,requests=2000 --pipeline 500 --copies 3");
    let report = report.unwrap();
    assert_eq!((&report["requests"], &report["misses"], store.len()), (&6000.into(), &60.into(), 60));
    assert_eq!(report["hit_ratio"], 0.99);
}

#[test]
fn each_key_keeps_to_one_of_many_connections() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::scope(|scope| {
        // Each connection has a store of its own, so a key on two would miss twice.
        let servers = [(); 5].map(|()| scope.spawn(|| serve(&listener, |_| {})));
        let report =
            replay(&format!("uniform:keys=200,requests=9000 --connections 5 --threads 2 --server {address}"));
        assert_eq!(report.unwrap()["misses"], 200);
        assert!(servers.into_iter().all(|server| server.join().unwrap().len() > 20));
    });
    assert!(
        replay("zipf --connections 1 --threads 2 --server localhost:1").unwrap_err().contains("--threads")
    );
}

#[test]
fn a_speed_divides_the_traces_times_and_ttls() {
    let trace = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trace, "time,key,op,ttl\n0,a,set,600\n50,a,get,0\n").unwrap();
    let started = std::time::Instant::now();
    let (report, store) = replay_against(|_| {}, &format!("{} --speed 100", trace.path().display()));
    assert!(report.is_ok() && started.elapsed().as_secs_f64() >= 0.5);
    assert_eq!(store["last TTL"], b"6");
    std::fs::write(&trace, "a\nb\n").unwrap();
    let untimed = replay(&format!("{} --speed 2 --server localhost:1", trace.path().display()));
    assert!(untimed.unwrap_err().contains("has no times"));
}

#[test]
fn times_that_jump_are_named() {
    let trace = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trace, "time,key\n50,a\n50,a\n10,b\n9000,c\n").unwrap();
    let (report, _) = replay_against(|reply| reply[8] ^= 1, &format!("{} --speed 1", trace.path().display()));
    let notes = report.unwrap_err();
    assert!(
        notes.contains("go back at request 3") && notes.contains("8950 seconds for request 4"),
        "{notes}"
    );
}

#[test]
fn keys_keep_their_families() {
    let (report, store) = replay_against(|_| {}, "kv:requests=2000 --warmup 500");
    assert_eq!(report.unwrap()["requests"], 1500);
    assert!(["user:", "event:"].iter().all(|prefix| store.keys().any(|key| key.starts_with(prefix))));
}

#[test]
fn large_values_are_checked_and_those_over_the_limit_are_not_sent() {
    let trace = "loop:keys=10,requests=30 --value-size 900k";
    assert_eq!(replay_against(|_| {}, trace).0.unwrap()["hits"], 20);
    let (report, store) = replay_against(|_| {}, &format!("{trace} --max-value-size 1k"));
    assert!(report.unwrap()["refused_writes"] == 30 && store.is_empty());
}

#[test]
fn a_server_that_misbehaves_is_reported() {
    let error = |tamper| replay_against(tamper, "loop:keys=1,requests=2 --timeout 1").0.unwrap_err();
    assert!(error(|reply| reply[60] ^= 1).contains("not what was stored"));
    assert!(error(|reply| reply[8] ^= 1).contains("unexpected reply `VALUE"));
    assert!(error(|reply| reply.truncate(60)).contains("did not answer within --timeout"));
    assert!(replay("zipf --server no-port").unwrap_err().contains("HOST:PORT"));
}

#[test]
fn the_memtier_file_has_each_key_once_and_survives_a_bad_trace() {
    let folder = tempfile::tempdir().unwrap();
    let [items, trace] = ["items.csv", "bad.csv"].map(|name| folder.path().join(name).display().to_string());
    assert_eq!(
        replay(&format!("loop:keys=5,requests=20 --value-size 7 --to-memtier {items}")).unwrap()["items"],
        5
    );
    let written = std::fs::read_to_string(&items).unwrap();
    let rows: Vec<Vec<_>> = written.lines().skip(1).map(|line| line.split(", ").collect()).collect();
    assert_eq!(rows.len(), 5);
    assert!(rows.iter().all(|row| (row[3], row[9].len(), row[7], row[8].len()) == ("9", 7, "16", 16)));

    std::fs::write(&trace, "key,size\na,1\nb,many\n").unwrap();
    assert!(replay(&format!("{trace} --to-memtier {items}")).unwrap_err().contains("line 3"));
    assert!(replay(&format!("{items} --to-memtier {items}")).unwrap_err().contains("would overwrite"));
    assert_eq!(std::fs::read_to_string(&items).unwrap(), written);
}

fn replay_text(trace: &str, flags: &str) -> (Value, Store) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace).unwrap();
    let (report, store) = replay_against(|_| {}, format!("{} {flags}", file.path().display()).trim_end());
    (report.unwrap(), store)
}

#[test]
fn a_fill_waits_for_its_cost_and_the_run_for_the_fill() {
    let started = std::time::Instant::now();
    let (report, store) = replay_text("key,cost\nrow:1,1ms\npage:1,300ms\n", "");
    assert!(started.elapsed().as_millis() >= 300);
    assert!(store.contains_key("row:1") && store.contains_key("page:1"));
    assert_eq!((&report["miss_cost_seconds"], &report["cost_miss_ratio"]), (&0.301.into(), &1.0.into()));
}

#[test]
fn a_pending_fill_holds_up_no_request_and_yields_to_a_write() {
    // The slow fills are all cancelled, so nothing waits for them.
    let trace = "key,op,size,cost\npage:1,get,5,60s\npage:1,get,5,\npage:2,get,5,60s\nrow:1,get,5,\nrow:1,get,5,\n\
                 page:1,set,7,\npage:2,delete,0,\npage:1,get,7,\n";
    let (report, store) = replay_text(trace, "");
    assert_eq!((&report["hits"], &report["misses"]), (&2.into(), &4.into()));
    assert_eq!((&report["miss_cost_seconds"], &report["cost_miss_ratio"]), (&180.0.into(), &0.75.into()));
    assert!(store["page:1"].starts_with(b"VALUE page:1 7 7") && !store.contains_key("page:2"));
}

#[test]
fn instant_fills_still_report_the_cost() {
    let report = replay_against(|_| {}, "loop:keys=2,requests=8,cost=60s --instant-fills").0.unwrap();
    assert_eq!((&report["miss_cost_seconds"], &report["cost_miss_ratio"]), (&120.0.into(), &0.25.into()));
    let without_costs = replay_against(|_| {}, "loop:keys=2,requests=8").0.unwrap();
    assert!(without_costs.get("miss_cost_seconds").is_none());
}
