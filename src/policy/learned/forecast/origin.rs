//! Whether an item could be refilled, as far as its own commands tell, and what they say about its group.

use super::class::{History, LastAccess, Rate};
use super::clock::{PERIOD, Ticks};
use super::groups::{Event, FillCommands};
use crate::family::Retention;
use crate::policy::{Write, WriteKind};

/// A write follows an access closely if it comes within this time, and the key is seldom read.
const SOON: Ticks = PERIOD / 32;
/// For any key, it also does if it comes this many times sooner than the access followed the one before.
const CLOSENESS: Ticks = 16;

/// How an item's value was written and, if it filled a miss, how often it has been hit since.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin(pub u8);

impl Origin {
    /// The client may have no other copy.
    pub const STATE: Self = Self(0);
    pub const UNREAD_FILL: Self = Self(1);
    const POPULAR_FILL: Self = Self(4);
    /// `--refillable` names its key.
    pub const DECLARED: Self = Self(5);

    #[inline(always)]
    pub fn is_fill(self) -> bool {
        (Self::UNREAD_FILL.0..=Self::POPULAR_FILL.0).contains(&self.0)
    }

    /// A fill with at most two hits. What happens to a popular item says little about its group.
    #[inline(always)]
    pub fn is_recent_fill(self) -> bool {
        (Self::UNREAD_FILL.0..Self::POPULAR_FILL.0).contains(&self.0)
    }

    #[inline(always)]
    pub fn after_hit(self) -> Self {
        Self(self.0 + u8::from(self.is_recent_fill()))
    }

    #[inline(always)]
    pub fn after_update(self) -> Self {
        if self == Self::DECLARED { self } else { Self::STATE }
    }

    /// What `--keep` and `--refillable` say now overrides both the traffic and what they said before.
    #[inline(always)]
    pub fn overridden_by(self, retention: Option<Retention>) -> Self {
        match retention {
            Some(Retention::Refillable) => Self::DECLARED,
            None if self.is_fill() => self,
            _ => Self::STATE,
        }
    }
}

/// Returns a new item's origin, and the evidence.
#[inline]
pub fn after_insert(
    write: &Write,
    ghost: Option<LastAccess>,
    fills: FillCommands,
) -> (Origin, [Option<Event>; 2]) {
    let fill_if = |is_fill| if is_fill { Origin::UNREAD_FILL } else { Origin::STATE };
    match write.kind {
        WriteKind::Fill => {
            let was_only_written = ghost.is_some_and(|ghost| ghost.rate == Rate::ZERO);
            (Origin::UNREAD_FILL, [Some(Event::Set), was_only_written.then_some(Event::RefilledSet)])
        }
        // A key that comes back would have been read, had it stayed.
        WriteKind::Add if write.fills_miss => {
            (fill_if(fills.add), [Some(Event::Added), ghost.map(|_| Event::Read)])
        }
        WriteKind::Set => (fill_if(fills.any_set), [None; 2]),
        WriteKind::Add | WriteKind::Update => (Origin::STATE, [None; 2]),
    }
}

/// `delay` is the time since the item's last access, which `history` describes. Returns its new origin, and the evidence.
#[inline]
pub fn after_overwrite(
    origin: Origin,
    history: History,
    kind: WriteKind,
    delay: Ticks,
) -> (Origin, [Option<Event>; 2]) {
    let is_close = (origin.is_recent_fill() && delay < SOON) || delay < history.min_gap() / CLOSENESS;
    let (new, event) = match kind {
        WriteKind::Fill => return (Origin::UNREAD_FILL, [None; 2]),
        _ if !origin.is_fill() => return (Origin::STATE, [None; 2]),
        WriteKind::Add | WriteKind::Update => (Origin::STATE, Event::ReadModifyWrite),
        WriteKind::Set if is_close => (Origin::STATE, Event::ReadModifyWrite),
        WriteKind::Set => (origin, Event::WriteThrough),
    };
    // A second write with no read between may be two clients filling the same miss.
    let was_read = origin != Origin::UNREAD_FILL && history != History::WRITTEN;
    let events = [Some(event), origin.is_recent_fill().then_some(Event::Changed)];
    (new, if was_read { events } else { [None; 2] })
}
