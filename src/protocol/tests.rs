//! Properties that must hold however the input is split across reads. The replies themselves are checked
//! over the wire, against memcached, in `proto-tests/`.

use super::harness::run_session;

fn value(random: &mut fastrand::Rng) -> Vec<u8> {
    let max_len = [5, 5, 300, 20_000, 120_000][random.usize(..5)];
    (0..random.usize(..max_len)).map(|_| random.u8(b'0'..=b'9')).collect()
}

fn text_request(random: &mut fastrand::Rng) -> Vec<u8> {
    let (key, value) = (random.u8(..8), value(random));
    let store =
        |name| [format!("{name} k{key} 7 0 {}\r\n", value.len()).as_bytes(), &value, b"\r\n"].concat();
    match random.u8(..8) {
        0 | 1 => store("set"),
        2 => store("append"),
        3 => format!("incr k{key} 5 noreply\n").into(),
        4 => format!("delete k{key}\r\n").into(),
        5 => format!("gat 0{}  \r\n", format!(" k{key} k1").repeat(20)).into(),
        6 => [format!("ms k{key} {} k O1 MP N9\r\n", value.len()).as_bytes(), &value, b"\r\nmg k1 v s f\r\n"]
            .concat(),
        _ => format!("get k{key} k2\r\n").into(),
    }
}

fn binary_request(random: &mut fastrand::Rng) -> Vec<u8> {
    let shapes = [
        (0x00, 0, false),
        (0x0d, 0, false),
        (0x01, 8, true),
        (0x0e, 0, true),
        (0x05, 20, false),
        (0x77, 3, true),
    ];
    let (opcode, extras, has_value) = shapes[random.usize(..shapes.len())];
    let body =
        [vec![0; extras], vec![random.u8(..8)], if has_value { value(random) } else { Vec::new() }].concat();
    [&[0x80, opcode, 0, 1, extras as u8, 0, 0, 0][..], &(body.len() as u32).to_be_bytes(), &[0; 12], &body]
        .concat()
}

/// CAS numbers depend on the shard that the process's hash seed picks.
fn without_cas(mut replies: Vec<u8>) -> Vec<u8> {
    let mut rest = &mut replies[..];
    while rest.first() == Some(&0x81) {
        rest[16..24].fill(0);
        let len = 24 + u32::from_be_bytes(rest[8..12].try_into().unwrap()) as usize;
        rest = &mut rest[len..];
    }
    replies
}

#[test]
fn replies_do_not_depend_on_read_boundaries() {
    for request in [text_request, binary_request] {
        let mut random = fastrand::Rng::with_seed(1);
        let input: Vec<u8> = (0..200).flat_map(|_| request(&mut random)).collect();
        let whole = without_cas(run_session(&input, || usize::MAX));
        assert!(whole.len() > 100_000);
        for max_len in [30, 5000] {
            assert!(without_cas(run_session(&input, || random.usize(1..max_len))) == whole);
        }
    }
}

#[test]
fn corrupt_requests_never_affect_earlier_replies() {
    let mut random = fastrand::Rng::with_seed(2);
    for request in [text_request, binary_request].repeat(150) {
        let mut input = request(&mut random);
        let first_reply = without_cas(run_session(&input, || usize::MAX));
        for _ in 0..5 {
            let mut damaged = request(&mut random);
            let position = random.usize(..damaged.len().min(30));
            damaged[position] = [random.u8(..), b' ', b'\n', 0xff][random.usize(..4)];
            input.extend(damaged);
        }
        assert!(without_cas(run_session(&input, || usize::MAX)).starts_with(&first_reply));
    }
}

#[test]
fn an_endless_line_is_refused() {
    for start in ["set ", "get "] {
        let line = [start.as_bytes(), &b"key ".repeat(2 << 20)].concat();
        assert_eq!(run_session(&line, || 4096), b"CLIENT_ERROR line too long\r\n");
    }
}
