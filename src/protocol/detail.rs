//! `stats detail`, whose report is the same in the text and binary protocols.

use crate::store::Store;

/// Returns the report, which is empty for `on` and `off`, or `None` for an unknown action.
pub fn run(action: &[u8], store: &Store) -> Option<Vec<u8>> {
    let mut report = Vec::new();
    match action {
        b"on" | b"off" => store.detail.turn(action == b"on"),
        b"dump" => {
            for (prefix, counts) in store.detail.all() {
                let counts = format!(
                    " get {} hit {} set {} del {}\r\n",
                    counts.gets, counts.hits, counts.sets, counts.deletes
                );
                report.extend([b"PREFIX ", &prefix[..], counts.as_bytes()].concat());
            }
            report.extend(b"END\r\n");
        }
        _ => return None,
    }
    Some(report)
}
