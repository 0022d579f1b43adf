//! Maps a prediction back to its item, although slots may have been renumbered since the request.

use std::collections::VecDeque;

use crate::memory::PagedVec;
use crate::policy::Slot;

/// A prediction that is more than this many requests late is dropped.
pub const MAX_PENDING: usize = 1 << 14;
const VOID: u32 = u32::MAX;

pub struct Tickets {
    /// The slot of each ticket from `oldest` on, unless its item has left or has a newer ticket.
    pending: VecDeque<u32>,
    oldest: u32,
    /// The low bits of each slot's latest ticket.
    held: PagedVec<u16>,
}

impl Tickets {
    pub fn starting_at(first: u32) -> Self {
        Self { pending: VecDeque::new(), oldest: first, held: PagedVec::default() }
    }

    pub fn memory(&self) -> usize {
        self.held.memory() + self.pending.capacity() * size_of::<u32>()
    }

    pub fn prefetch(&self, slot: Slot) {
        self.held.prefetch(slot);
    }

    /// Gives a ticket to an item, or to the next slot, and voids the one it had.
    pub fn issue(&mut self, slot: Slot) -> u32 {
        if slot == self.held.len() {
            self.held.push(0);
        }
        self.redirect(slot, VOID);
        if self.pending.len() == MAX_PENDING {
            self.redeem(self.oldest);
        }
        let ticket = self.oldest.wrapping_add(self.pending.len() as u32);
        self.pending.push_back(slot as u32);
        self.held[slot] = ticket as u16;
        ticket
    }

    /// The ticket's item, if the ticket is still valid. Predictions arrive in order, so earlier tickets
    /// expire.
    pub fn redeem(&mut self, ticket: u32) -> Option<Slot> {
        let position = ticket.wrapping_sub(self.oldest) as usize;
        let slot = *self.pending.get(position)?;
        self.pending.drain(..=position);
        self.oldest = ticket.wrapping_add(1);
        (slot != VOID).then_some(slot as Slot)
    }

    pub fn swap_remove(&mut self, slot: Slot) {
        self.redirect(slot, VOID);
        self.redirect(self.held.len() - 1, slot as u32);
        self.held.swap_remove(slot);
    }

    fn redirect(&mut self, slot: Slot, to: u32) {
        let position = self.held[slot].wrapping_sub(self.oldest as u16);
        if let Some(entry) = self.pending.get_mut(position.into()).filter(|entry| **entry == slot as u32) {
            *entry = to;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_follows_its_item_and_lapses_with_it() {
        let mut random = fastrand::Rng::with_seed(2);
        let (mut tickets, mut latest, mut issued) =
            (Tickets::starting_at(u32::MAX - 500), Vec::new(), Vec::new());
        for _ in 0..500 {
            for _ in 0..random.usize(..400) {
                let slot = random.usize(..=latest.len());
                if slot < latest.len() && random.u8(..50) == 0 {
                    tickets.swap_remove(slot);
                    latest.swap_remove(slot);
                    continue;
                }
                issued.push(tickets.issue(slot));
                latest.resize(latest.len().max(slot + 1), 0);
                latest[slot] = issued[issued.len() - 1];
            }
            for ticket in issued.drain(..).filter(|_| random.bool()) {
                assert_eq!(tickets.redeem(ticket), latest.iter().position(|held| *held == ticket));
            }
        }
        let late = tickets.issue(0);
        for _ in 0..MAX_PENDING {
            tickets.issue(1);
        }
        assert_eq!(tickets.redeem(late), None);
    }
}
