//! `forecached simulate`, as a user runs it.

use std::io::Write;
use std::process::{Command, Stdio};

/// Runs with `trace` on standard input. Returns what it printed, or its error.
fn simulate(arguments: &str, trace: &str) -> Result<String, String> {
    let mut child = Command::new(env!("CARGO_BIN_EXE_forecached"))
        .arg("simulate")
        .args(arguments.split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // A bad flag ends the process before it reads.
    child.stdin.take().unwrap().write_all(trace.as_bytes()).ok();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

/// Each case's policy, size, requests and two ratios.
fn cases(arguments: &str, trace: &str) -> Vec<String> {
    let csv = simulate(&format!("{arguments} --output csv"), trace).unwrap();
    let (header, rows) = csv.split_once('\n').unwrap();
    assert_eq!(header, "trace,policy,size,requests,miss_ratio,byte_miss_ratio,ns_per_request,metadata_bytes");
    rows.lines().map(|row| row.split(',').collect::<Vec<_>>()[1..6].join(" ")).collect()
}

fn first_case(arguments: &str) -> serde_json::Value {
    let json = simulate(&format!("{arguments} --output json"), "").unwrap();
    serde_json::from_str::<serde_json::Value>(&json).unwrap()[0].take()
}

/// The sequence of Belady's anomaly: FIFO misses more with four items than with three.
const ANOMALY: &str = "1\n2\n3\n4\n1\n2\n5\n1\n2\n3\n4\n5\n";

#[test]
fn the_textbook_sequence_has_its_known_misses() {
    assert_eq!(
        cases("- --policy lru,fifo,belady --size 3,99% --jobs 3", ANOMALY),
        [
            "lru 3 12 0.83333 0.83333",
            "fifo 3 12 0.75000 0.75000",
            "belady 3 12 0.58333 0.58333",
            "lru 4 12 0.66667 0.66667",
            "fifo 4 12 0.83333 0.83333",
            "belady 4 12 0.50000 0.50000",
        ]
    );
}

#[test]
fn a_warm_up_is_played_and_not_counted() {
    for warmup in ["6", "50%"] {
        assert_eq!(
            cases(&format!("- --policy lru --size 5 --warmup {warmup}"), ANOMALY),
            ["lru 5 6 0.16667 0.16667"]
        );
    }
}

#[test]
fn belady_size_gives_up_one_large_item_to_keep_small_ones() {
    let trace = "0 big 900\n0 a 50\n0 b 50\n0 c 100\n0 big 900\n0 a 50\n0 b 50\n";
    assert_eq!(
        cases("- --policy belady,belady-size --size 1KiB", trace),
        ["belady 1024 7 0.85714 0.57143", "belady-size 1024 7 0.71429 0.95238"]
    );
}

#[test]
fn writes_deletes_and_ttls_decide_the_hits() {
    let trace = "0,k,1,9,0,set,10\n9,k,1,9,0,get,0\n10,k,1,9,0,get,0\n11,k,1,9,0,get,0\n\
                 12,k,1,0,0,delete,0\n12,k,1,9,0,replace,0\n13,k,1,9,0,get,0\n";
    assert_eq!(cases("- --policy lru --size 100", trace), ["lru 100 7 0.50000 0.50000"]);
}

#[test]
fn charged_metadata_takes_room_from_items() {
    let case = "loop:keys=100,requests=1000 --policy lru --item-size 100 --size 10000";
    assert_eq!(
        (&first_case(case)["miss_ratio"], &first_case(case)["metadata_bytes"]),
        (&0.1.into(), &800.into())
    );
    assert_eq!(first_case(&format!("{case} --charge-metadata"))["miss_ratio"], 1.0);
}

#[test]
fn a_plot_has_a_panel_for_each_trace_and_the_bound_that_suits_it() {
    let folder = tempfile::tempdir().unwrap();
    let (trace, plot) = (folder.path().join("<a&b>.txt"), folder.path().join("plot.svg"));
    std::fs::write(&trace, ANOMALY).unwrap();
    let draw = |flags| {
        let rows = cases(&format!("{} {flags} --plot {}", trace.display(), plot.display()), "");
        (rows.len(), std::fs::read_to_string(&plot).unwrap())
    };

    let (rows, svg) = draw("zipf:requests=2k,size=1-99 --policy lru,fifo");
    assert_eq!((rows, svg.matches("<g ").count()), (2 * 3 * 8, 2));
    for text in ["&lt;a&amp;b&gt;.txt", "lru", "fifo", "belady", "belady-size", "Miss ratio"] {
        assert!(svg.contains(&format!(">{text}</text>")), "{text}");
    }

    let (rows, svg) = draw("--policy belady --size 1 --objective bytes");
    assert!(rows == 1 && svg.contains(">Byte miss ratio<") && !svg.contains("NaN"), "{svg}");
}

#[test]
fn bad_input_is_named() {
    for (arguments, trace, message) in [
        ("- --policy mru", ANOMALY, "belady-size"),
        ("- --size 1MiB", ANOMALY, "--size counts items"),
        ("- --size 0", ANOMALY, "above 0"),
        ("- --size ten%", ANOMALY, "percentage"),
        ("- --charge-metadata", ANOMALY, "--item-size"),
        ("- --warmup 12", ANOMALY, "leaves none of the 12 requests"),
        ("- --plot plot.png", ANOMALY, ".svg"),
        ("- --plot missing/plot.svg", ANOMALY, "folder does not exist"),
        ("- --format lis --columns key=1", ANOMALY, "fixed columns"),
        ("- -", ANOMALY, "only once"),
        ("missing.txt", "", "missing.txt: no such file"),
        ("-", "key,size\na,1\nb,many\n", "standard input: line 3: `many` is not a size"),
        ("-", "key,op\na,set\n", "no reads"),
    ] {
        let error = simulate(arguments, trace).unwrap_err();
        assert!(error.contains(message), "{arguments}: {error}");
    }
}

#[test]
fn the_same_offset_on_two_devices_is_two_objects() {
    let rows: String = (0..300).map(|row| format!("{},R,{},512,{row}\n", row % 10, row / 10 % 10)).collect();
    let with_header = format!("device_id,opcode,offset,length,timestamp\n{rows}");
    for (flags, trace) in [("", &with_header), (" --columns key=1+3,size=4", &rows)] {
        assert_eq!(
            cases(&format!("- --policy lru --size 100%{flags}"), trace),
            ["lru 51200 300 0.33333 0.33333"]
        );
    }
}

#[test]
fn what_is_ignored_is_named() {
    let trace = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trace, "key,weight\n1,5\n2,6\n").unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_forecached"));
    command.arg("simulate").arg(trace.path()).args(["--size", "1", "--policy", "lru", "--model", "x"]);
    let notes = String::from_utf8(command.output().unwrap().stderr).unwrap();
    assert!(notes.contains("`key` as the key; ignoring `weight`; no column gives sizes"), "{notes}");
    assert!(notes.contains("--model has no effect"), "{notes}");

    for (text, note) in [
        ("host,key\na,1\n", "if `host` tells objects apart, pass --columns key=1+2"),
        ("0,k,1,9,0,get,0\n", "ignoring column 5"),
    ] {
        std::fs::write(&trace, text).unwrap();
        let notes = String::from_utf8(command.output().unwrap().stderr).unwrap();
        assert!(notes.contains(note), "{notes}");
    }

    std::fs::write(&trace, "key,cost\n1,5\n").unwrap();
    let notes = String::from_utf8(command.output().unwrap().stderr).unwrap();
    assert!(notes.contains("`cost` as the cost (a bare number is milliseconds)"), "{notes}");
}

#[test]
fn the_time_lost_to_misses_comes_last_and_is_blank_for_a_trace_without_costs() {
    // After the warm-up, `a` hits twice and `b` misses. A write costs nothing.
    let trace = "key,op,cost\na,get,100\na,get,100\nb,get,0.05s\nc,set,7\na,get,\n";
    let csv = simulate("- loop:requests=5 --policy lru --size 9 --warmup 1 --output csv", trace).unwrap();
    let endings: Vec<_> = csv.lines().map(|row| row.splitn(9, ',').last().unwrap()).collect();
    assert_eq!(endings, ["miss_cost_seconds,cost_miss_ratio", "0.050000,0.20000", ","]);

    let case = first_case("loop:keys=10,requests=40,cost=5ms --policy lru --size 10");
    assert_eq!((&case["miss_cost_seconds"], &case["cost_miss_ratio"]), (&0.05.into(), &0.25.into()));
}
