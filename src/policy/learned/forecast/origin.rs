//! Tells from each command what an item's origin becomes, and what that says about its group.

use super::clock::{PERIOD, Ticks};
use super::groups::Event;
use super::record::{Origin, Record};
use crate::policy::WriteKind;

/// A write follows an access closely if it comes within this time, and the key is seldom read.
const SOON: Ticks = PERIOD / 32;
/// For any key, it also does if it comes this many times sooner than the access followed the one before.
const CLOSENESS: Ticks = 16;

/// `delay` is the time since the item's last access. Returns its new origin, and the evidence.
#[inline]
pub fn after_overwrite(old: Record, kind: WriteKind, delay: Ticks) -> (Origin, [Option<Event>; 2]) {
    let origin = old.origin();
    let is_close = (origin.is_recent_fill() && delay < SOON) || delay < old.history().min_gap() / CLOSENESS;
    let (new, event) = match kind {
        WriteKind::Fill => return (Origin::UNREAD_FILL, [None; 2]),
        _ if !origin.is_fill() => return (Origin::STATE, [None; 2]),
        WriteKind::Update => (Origin::STATE, Event::ReadModifyWrite),
        WriteKind::Set if is_close => (Origin::STATE, Event::ReadModifyWrite),
        WriteKind::Set => (origin, Event::WriteThrough),
    };
    // A second write with no read between may be two clients filling the same miss.
    let events = [Some(event), origin.is_recent_fill().then_some(Event::Changed)];
    (new, if old.was_read() { events } else { [None; 2] })
}
