use std::collections::HashMap;
use std::io::Write;

use super::*;

fn open(name: &str, format: Option<Format>) -> Result<Vec<Request>, String> {
    let requests = Source::parse(name, format, 0).and_then(|source| source.open()?.collect());
    requests.map_err(|error| format!("{error:#}"))
}

fn read_as(bytes: impl AsRef<[u8]>, format: Option<Format>) -> Result<Vec<Request>, String> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    open(file.path().to_str().unwrap(), format)
}

fn read(bytes: impl AsRef<[u8]>) -> Result<Vec<Request>, String> {
    read_as(bytes, None)
}

fn request(key: &str, size: u32, seconds: u32) -> Request {
    let hash = xxhash_rust::xxh3::xxh3_64(key.as_bytes());
    let family = Families::inline(RetentionRules::default()).classifier().classify(key.as_bytes());
    Request { hash, size, operation: Operation::Read, seconds, ttl: None, cost: None, family }
}

fn oracle(records: &[(u32, u64, u32)]) -> Vec<u8> {
    let record = |&(time, key, size): &(u32, u64, u32)| {
        [&time.to_le_bytes()[..], &key.to_le_bytes(), &size.to_le_bytes(), &[0xff; 8]].concat()
    };
    records.iter().flat_map(record).collect()
}

fn compressed(bytes: &[u8]) -> [Vec<u8>; 3] {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(bytes).unwrap();
    [gzip.finish().unwrap(), liblzma::encode_all(bytes, 1).unwrap(), zstd::encode_all(bytes, 1).unwrap()]
}

const TABLE: &str = "time,key,size\n100,7,1024\n160,8,10\n";
const SPELLINGS: &[&str] = &[
    TABLE,
    "100 7 1024\n160 8 10",
    "# a comment\n  100\t7  1024 \r\n\r\n160\t8\t10\r\n",
    "100,7,1024\r160,8,10\r",
    "\u{feff}Requests by key, March\n\nSIZE;Key;Time;\n\"1 KiB\"; \"7\" ;100;\n;;;\n10.0;8;160;\n",
    "sep=,\nid,note,Cache Key,time (ms),Size (bytes)\n1,\"a, \"\"b\"\"\",7,5000,1024\n2,,8,65000,10\n",
    "timestamp\tobj_id\tobj_size\n2024-02-29 23:59:30\t7\t1k\n2024-03-01T01:00:30.5+01:00\t8\t10\n",
    "# time key size\n1700000000000 7 1024\n1700000060000 8 10\n",
    "time,key,size\n100,7,1024\ntime,key,size\n160,8,10\n",
    "timestamp (ms),object id,object size (byte)\n100000,7,1024\n160000,8,10\n",
    "time,key,size_in_bytes\n100,7,\"1,024\"\n160,8,10\n",
    "time,key,size\n1.000E+02,7,1.024E+03\n160,8,1e1\n",
    "time;key;size\n1,000E+02;7;1,024E+03\n160;8;10\n",
    "# time (ms), kind [0: put, 1: get], key (hashed, salted), size (bytes, raw)\n100000,1,7,1024\n160000,1,8,10\n",
    "op_time,block_id,block_id_size,io_size\n100,7,3,1024\n160,8,3,10\n",
    "time,op,lbn,objectSize,responseSize\n100,2a,7,1024,5\n160,Read,8,-1,10\n",
];

#[test]
fn every_spelling_encoding_and_compression_gives_the_same_requests() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{TABLE}");
    let others = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(TABLE, u16::to_le_bytes),
        oracle(&[(100, 7, 1024), (160, 8, 10)]),
    ];
    for plain in SPELLINGS.iter().map(|text| text.as_bytes().to_vec()).chain(others) {
        for bytes in compressed(&plain).iter().chain([&plain]) {
            assert_eq!(
                read(bytes),
                Ok(vec![request("7", 1024, 0), request("8", 10, 60)]),
                "{}",
                plain.escape_ascii()
            );
        }
    }
}

#[test]
fn unsized_formats_give_their_keys() {
    let keys = |keys: &[&str]| Ok(keys.iter().map(|key| request(key, 1, 0)).collect());
    assert_eq!(read("user:1\nid\n/a,b\nx\n"), keys(&["user:1", "id", "/a,b", "x"]));
    assert_eq!(read("Key\n5\n6\n"), keys(&["5", "6"]));
    assert_eq!(read("10 3 0 0\n4 1 0 1\n"), keys(&["10", "11", "12", "4"]));
    assert_eq!(read_as("key\na b\n", Some(Format::Keys)), keys(&["key", "a b"]));
}

#[test]
fn twitter_has_operations_and_a_fill_takes_the_ttl_of_the_last_write() {
    let trace = "0,k,4,0,1,get,0\n0,k,4,96,1,set,30\n5,k,4,96,1,gets,0\n6,j,4,6,1,add,0\n6,k,4,1,1,incr,0\n7,k,4,0,1,delete,0";
    let found: Vec<_> = read(trace).unwrap().iter().map(|it| (it.operation, it.size, it.ttl)).collect();
    use Operation::*;
    let ttl = NonZeroU32::new(30);
    assert_eq!(
        found,
        [
            (Probe, 4, None),
            (Set, 100, ttl),
            (Read, 100, ttl),
            (Add, 10, None),
            (Replace, 5, ttl),
            (Delete, 4, ttl)
        ]
    );
}

#[test]
fn an_error_names_the_line_and_the_cause() {
    let totalled = format!("disk,offset\n{}Total,140\n", "1,7\n".repeat(20));
    let endless = "x".repeat(100_000);
    for (text, message) in [
        ("", "holds no requests"),
        ("time,key,size\n", "holds no requests"),
        ("1 a 5\r\n\r\n2 b 5\r\n3 c\r\n", "line 4: expected 3 fields, but found 2"),
        ("key;size\na;1.024\n", "line 2: the size `1.024` is ambiguous"),
        ("key,size\na,-5\n", "line 2: `-5` is not a size"),
        ("key,size\na,5GiB\n", "line 2: the size `5GiB` is 4 GiB or more"),
        ("key,size\na,5\n\"b,5\n", "line 3: a quote is not closed"),
        ("key,date\na,01/02/2024\n", "line 2: the time `01/02/2024`"),
        ("key,cost\na,5\nb,slow\n", "line 3: the cost: `slow` is not a duration"),
        ("key,cost\na,-5\n", "line 2: the cost: `-5` is not a duration"),
        ("key,cost_s\na,15000\n", "line 2: the cost: `15000` is over an hour"),
        ("key,cost\na,\"1,500\"\n", "line 2: the cost `1,500` is ambiguous"),
        ("key;cost\na;1.500 ms\n", "line 2: the cost `1.500 ms` is ambiguous"),
        ("key,cost,Cost\na,1,2\n", "line 1: two columns are named `cost`"),
        ("key,op\na,frob\n", "line 2: the operation `frob`"),
        ("key,Key\na,b\n", "line 1: two columns are named `key`"),
        ("1 2\n3 4\n", "line 1: cannot tell what the fields of `1 2` are"),
        ("a,R,0,512,7\nb,W,0,512,8\n", "as in --columns key=1+3"),
        ("key,size\na,b,1\nc,d,2\ne,f,3\n", "line 1: the header has 2 names, but its rows have 3 fields"),
        ("key,size\na,1\nb,2\nc,d,3\n", "line 4: expected 2 fields, but found 3: quote"),
        ("key,size\n1.23457E+11,5\n", "line 2: the key `1.23457E+11` has lost digits"),
        (&totalled, "line 22: `Total` is in a column of numbers"),
        ("0;k;1;1.024;0;get;0\n", "as `twitter`, the size `1.024` is ambiguous"),
        ("key,size\na,large\n", "name the right one with --columns"),
        ("key,size\na,1.5E+00\n", "is not a whole number"),
        ("0,k,1,9,0,get,0\n0,k,1,9,0,get,0,5\n", "line 2: expected 7 fields"),
        ("1 2 3 4\n5 6 7 8\n", "line 1: cannot tell"),
        ("page\n1\n2\n3\n4\n5\n6\n7\n8\n", "line 1: `page` may be a heading or a key"),
        ("1 4000000000 0 0\n", "line 1: it stands for more than"),
        ("\x7fELF\0\0\0\0 is a program, and no trace", "neither UTF-8"),
        (&endless, "line 1: it is longer than"),
    ] {
        let error = read(text).unwrap_err();
        assert!(error.contains(message) && error.contains(".tmp"), "{error}");
    }
}

#[test]
fn a_file_that_is_cut_off_is_an_error() {
    let text: String = (0..20_000).map(|key| format!("{key}\n")).collect();
    for intact in compressed(text.as_bytes()).into_iter().chain([oracle(&[(1, 2, 3); 3])]) {
        for length in [intact.len() - 1, intact.len() / 2] {
            assert!(read(&intact[..length]).unwrap_err().contains("cut off"));
        }
        assert_eq!(read(intact.repeat(2)).unwrap().len(), 2 * read(&intact).unwrap().len());
    }
}

#[test]
fn corrupt_input_never_panics() {
    use clap::ValueEnum;
    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..3000 {
        let mut bytes = random.choice(SPELLINGS).unwrap().as_bytes().to_vec();
        for _ in 0..random.usize(1..5) {
            let at = random.usize(..bytes.len());
            bytes[at] = *random.choice(b",;\t \"\n\r-.09e#\xff").unwrap();
        }
        let format = random.choice(Format::value_variants()).copied().filter(|_| random.bool());
        rows(
            &String::from_utf8_lossy(&bytes),
            random.choice(["key=1+3,size=2", "time=1", "key=key"]).unwrap(),
        )
        .ok();
        refused += usize::from(read_as(bytes, format).is_err());
    }
    assert!((1000..2900).contains(&refused), "{refused}");
}

#[test]
fn a_seed_fixes_a_generator() {
    for name in ["zipf", "uniform", "scan", "phases", "kv", "costs"] {
        let run = |seed| open(&format!("{name}:requests=2k,seed={seed}"), None).unwrap();
        assert!(run(1).len() == 2000 && run(1) == run(1) && run(1) != run(2), "{name}");
        assert_eq!(open(&format!("{name}:requests=9,keys=1"), None).unwrap().len(), 9);
    }
    assert_eq!(open("loop:keys=2,requests=3,rate=2,size=5", None), read("0 0 5\n0 1 5\n1 0 5"));
    for (name, message) in
        [("zipf:keys=0", "keys=0: write a whole"), ("loop:alpha=1", "takes"), ("zip", "zipf")]
    {
        assert!(open(name, None).unwrap_err().contains(message), "{name}");
    }
}

#[test]
fn zipf_frequencies_match_the_distribution() {
    for alpha in [0.0, 0.9, 1.0, 2.0] {
        let requests = open(&format!("zipf:keys=10,requests=100k,alpha={alpha}"), None).unwrap();
        let weight = |rank: u32| f64::from(rank + 1).powf(-alpha);
        for rank in 0..10 {
            let hash = request(&rank.to_string(), 1, 0).hash;
            let share = requests.iter().filter(|request| request.hash == hash).count() as f64 / 1e5;
            assert!(
                (share - weight(rank) / (0..10).map(weight).sum::<f64>()).abs() < 0.005,
                "{alpha}, {rank}"
            );
        }
    }
}

#[test]
fn the_key_value_mix_has_distinct_key_families() {
    for name in ["kv:requests=40k", "kv:requests=40k,namespace=:1:shop."] {
        let mut reads = HashMap::<u32, u32>::new();
        for request in open(name, None).unwrap().into_iter().skip(20_000) {
            *reads.entry(request.family).or_default() += u32::from(request.operation.is_read());
        }
        let mut reads: Vec<_> = reads.into_values().collect();
        reads.sort_unstable();
        // Locks and events are never read.
        assert!(reads.len() == 10 && reads[..2] == [0, 0] && reads[9] > 5500, "{name}: {reads:?}");
    }
}

#[test]
fn vscsi_and_cache2k_files_are_recognised() {
    let vscsi = |len: usize, version: (usize, u8), size_at: usize| {
        let record = |(seconds, key, size): (u64, u64, u32)| {
            let mut record = vec![0; len];
            record[version.0] = version.1;
            record[size_at..][..4].copy_from_slice(&size.to_le_bytes());
            record[16..24].copy_from_slice(&key.to_le_bytes());
            record[24..32].copy_from_slice(&(seconds * 1_000_000).to_le_bytes());
            record
        };
        [(100, 7, 1024), (160, 8, 10)].map(record).concat()
    };
    assert_eq!(read(vscsi(32, (15, 1), 4)), read(TABLE));
    assert_eq!(read(vscsi(40, (3, 2), 8)), read(TABLE));
    assert_eq!(read([0u32, 1, 300, 1].map(u32::to_be_bytes).concat()), read("0\n1\n300\n1\n"));
}

#[test]
fn an_msr_key_is_a_host_a_disk_and_an_offset() {
    let rows = "128166372000000000,hm,0,Read,7,1024,5\n128166372600000000,hm,1,Write,7,10,5\n";
    let fields = |request: &Request| (request.hash, request.size, request.seconds);
    let expected = [request("hm:0:7", 1024, 0), request("hm:1:7", 10, 60)];
    assert!(read(rows).unwrap().iter().map(fields).eq(expected.iter().map(fields)));
}

/// Each request's key, size and second, read with `--columns` unless that is empty.
fn rows(text: &str, columns: &str) -> Result<Vec<String>, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let read = || {
        let columns = (!columns.is_empty()).then(|| columns.parse()).transpose()?;
        let mut trace = Reading { format: None, columns }.source(file.path().to_str().unwrap(), 0)?.open()?;
        let mut rows = Vec::new();
        while let Some(Request { size, seconds, .. }) = trace.next().transpose()? {
            rows.push(format!("{} {size} {seconds}", String::from_utf8_lossy(trace.key())));
        }
        anyhow::Ok(rows)
    };
    read().map_err(|error| format!("{error:#}"))
}

#[test]
fn a_key_has_every_column_that_identifies_its_object() {
    for (header, row, expected) in [
        ("device_id,opcode,offset,length,timestamp", "3,R,7,512,0", "3:7 512 0"),
        ("Timestamp,Offset,Size (sectors),IOType,VolumeID", "0,7,8,0,3", "3:7 4096 0"),
        ("Timestamp,Response,IOType,LUN,Offset,Size", "0.5,,,3,7,512", "3:7 512 0"),
        ("block_id io_offset io_size rs_shard_id user_name", "5 7 512 2 9", "5:2:7 512 0"),
        ("id,path,offset", "1,/a,7", "/a:7 1 0"),
        ("host,uri,device", "a:80,/b,phone", "a\\:80:/b 1 0"),
        ("id,sector,block_id", "1,tech,7", "1 1 0"),
        ("key (type),key", "t,k", "k 1 0"),
        ("lba,sector_num", "7,8", "7 1 0"),
        ("key,tenant,host", "k,t,client", "t:k 1 0"),
    ] {
        assert_eq!(rows(&format!("{header}\n{row}\n"), "").unwrap(), [expected], "{header}");
    }
    let msr = "128166372000000000,hm,0,Read,7,1024,5\n128166372600000000,hm,1,Write,7,10,5\n";
    let header = "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime";
    assert_eq!(rows(&format!("{header}\n{msr}"), ""), rows(msr, ""));
}

#[test]
fn a_ttl_and_a_cost_belong_to_the_whole_key() {
    let trace = "tenant,key,op,ttl,cost\na,k,set,3E+01,2\nb,k,get,,\na,k,get,,\n";
    let ttls: Vec<_> = read(trace).unwrap().iter().map(|request| request.ttl).collect();
    assert_eq!((ttls, micros(read(trace))), ([30, 0, 30].map(NonZeroU32::new).into(), vec![2000, 0, 2000]));
}

#[test]
fn a_twitter_key_may_have_commas() {
    let trace = "0,a,b,3,7,1,get,0\n1,a,,c,4,6,1,set,5\n2,a,1,9,1,get,0\n";
    assert_eq!(rows(trace, "").unwrap(), ["a,b 10 0", "a,,c 10 1", "a 10 2"]);
}

#[test]
fn columns_are_chosen_by_name_or_number_with_or_without_a_header() {
    let table = "3,7,2,5000\n4,7,1,65000\n";
    for (header, columns) in [
        ("", "key=1+2,size_kb=3,time_ms=4"),
        ("# taken on Monday\n", "key=1+2, size_kb=3, time_ms=4"),
        ("a,b,c,d\n", "key=1+2,size_kb=3,time_ms=4"),
        ("A title\nShelf,slot (new),payloadKiB,at_ms\n", "key=shelf+slot,size=3,time=at_ms"),
        ("棚,id,size_kb,time_ms\n", "key=棚+id"),
        ("disk,lba,cost,time\n", "size_kb=cost,time_ms=time"),
    ] {
        assert_eq!(
            rows(&format!("{header}{table}"), columns).unwrap(),
            ["3:7 2048 0", "4:7 1024 60"],
            "{header}"
        );
    }
    let table = "host,offset,size\nh,7,9\n";
    assert_eq!(rows(table, "key=offset,size=").unwrap(), ["7 1 0"]);
    assert_eq!(rows(table, "key=offset+size").unwrap(), ["7:9 9 0"]);
    assert_eq!(rows("a,0.5\nb,2\nc,3\n", "key=1,time=2").unwrap(), ["a 1 0", "b 1 1", "c 1 2"]);
    assert_eq!(rows("who,at\na,0.5\nb,2.0\n", "key=1,time=2").unwrap(), ["a 1 0", "b 1 1"]);
    assert_eq!(rows("a b\nc d\n", "key=2").unwrap(), ["b 1 0", "d 1 0"]);
}

#[test]
fn a_mistake_in_the_chosen_columns_is_named() {
    for (text, columns, message) in [
        ("a,b\n1,2\n", "key=c", "line 1: --columns names `c`, but the columns are `a`, `b`"),
        ("a,a\n1,2\n", "key=a", "two columns are named `a`"),
        ("1,2\n", "key=a", "no header has the names"),
        ("1,2\n", "key=3", "column 3 of 2"),
        ("1,2\n", "size=2", "no header names a key"),
        ("", "key=0", "count from 1"),
        ("", "key=", "needs a column"),
        ("", "key", "ROLE=COLUMN"),
        ("", "size_ms=1", "is not one of key, size"),
        ("", "size=1+2", "only the key"),
        ("", "key=1,key=2", "given twice"),
    ] {
        let error = rows(text, columns).unwrap_err();
        assert!(error.contains(message), "{columns}: {error}");
    }
}

fn micros(requests: Result<Vec<Request>, String>) -> Vec<u32> {
    requests.unwrap().iter().map(|request| request.cost.map_or(0, Cost::micros)).collect()
}

#[test]
fn a_costs_unit_is_the_values_or_the_columns_or_milliseconds() {
    for (name, value) in [
        ("cost", "1.5"),
        ("Costs", "1.500"),
        ("cost_s", "0.0015"),
        ("costS", "1.5e-3"),
        ("cost_us", "1500"),
        ("cost_us", "1.5 ms"),
        ("Miss cost", "\"1,5\""),
        ("latency", "1500us"),
        ("latency (\u{b5}s)", "1500"),
        ("latency (\u{3bc}s)", "1500"),
        ("fill_time_in_seconds", "\"0,0015\""),
        ("backend_ms", "1.5"),
        ("missPenaltyNanos", "1500000"),
        ("latency,cost", "9,1.5"),
    ] {
        assert_eq!(micros(read(format!("key,{name}\na,{value}\n"))), [1500], "{name}: {value}");
    }
}

#[test]
fn what_only_resembles_a_cost_is_ignored() {
    for header in ["offset,latency", "lbn,latency_us", "key,ResponseTime", "key,backend", "key,cost_usd"] {
        assert_eq!(read(format!("{header}\n7,5\n")), Ok(vec![request("7", 1, 0)]), "{header}");
    }
    assert_eq!(micros(read("offset,miss_cost\n7,5\n")), [5000]);
}

#[test]
fn a_row_without_a_cost_has_its_keys_last() {
    let trace = "key,cost\na,\na,2\nb,NA\na,-\na,3\na,0\n";
    assert_eq!(micros(read(trace)), [0, 2000, 0, 2000, 3000, 3000]);
}

#[test]
fn a_generators_cost_is_fixed_for_each_key_and_changes_nothing_else() {
    assert_eq!(micros(open("zipf:requests=2,cost=5", None)), [5000; 2]);
    let costs = micros(open("loop:keys=500,requests=1000,cost=1-3s", None));
    let (min, max) = (costs.iter().min().unwrap(), costs.iter().max().unwrap());
    assert!((1_000_000..1_100_000).contains(min) && (2_900_000..=3_000_000).contains(max));
    assert_eq!(costs[..500], costs[500..]);

    let mut costed = open("kv:requests=500,cost=500us-2ms", None).unwrap();
    assert!(costed.iter_mut().all(|request| request.cost.take().is_some()));
    assert_eq!(Ok(costed), open("kv:requests=500", None));
    for (cost, message) in [("0", "above 0"), ("5ms-1ms", "rising"), ("5kg", "`5kg` is not a duration")] {
        assert!(open(&format!("zipf:cost={cost}"), None).unwrap_err().contains(message), "{cost}");
    }
}

#[test]
fn rows_fragments_and_pages_have_their_traffic_and_equal_bytes() {
    let mut trace = Source::parse("costs:keys=1400,requests=40k,alpha=0.2", None, 0).unwrap().open().unwrap();
    let mut families = HashMap::<_, Vec<u64>>::new();
    while let Some(request) = trace.next().transpose().unwrap() {
        let prefix = str::from_utf8(trace.key()).unwrap().split_once(':').unwrap().0.to_owned();
        families
            .entry((prefix, request.size, request.cost.unwrap().micros()))
            .or_default()
            .push(request.hash);
    }
    assert_eq!(families.len(), 3);
    for (prefix, size, cost, share, keys) in [
        ("row", 200, 1000, 0.85, 1257),
        ("fragment", 2048, 15_000, 0.1, 123),
        ("page", 12_288, 150_000, 0.05, 20),
    ] {
        let reads = &families[&(prefix.to_owned(), size, cost)];
        assert!((reads.len() as f64 / 40e3 - share).abs() < 0.01, "{prefix}");
        assert_eq!(reads.iter().collect::<foldhash::HashSet<_>>().len(), keys, "{prefix}");
    }
}
