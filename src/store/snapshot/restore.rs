//! Puts a snapshot's items into some of the shards, from the least valuable to the most.

use std::collections::VecDeque;
use std::sync::Arc;

use super::format::{ItemHeader, NEVER};
use crate::memory::prefetch;
use crate::policy::WriteKind;
use crate::store::compress::Dictionary;
use crate::store::compress::format::{Decoder, Prefix};
use crate::store::flash::Relocation;
use crate::store::items::content::Content;
use crate::store::items::header::{Form, Marks};
use crate::store::items::stub::Stub;
use crate::store::shard::{Attributes, WriteGuard};
use crate::store::value::OwnedValue;
use crate::store::warm_up::Source;
use crate::store::{
    Client, Counters, Expiry, Key, Lookahead, MAX_INLINE_VALUE, Seconds, Store, StoreHandle, Value,
};

const PREFETCH_DISTANCE: usize = 4;

/// What holds for all the items.
pub struct Terms<'a> {
    pub store: &'a Store,
    pub now: Seconds,
    pub downtime: u64,
    pub has_saved_states: bool,
    /// Only if the items may need more memory than there is.
    pub compresses: bool,
    /// Otherwise the first items are dropped as later ones need their room.
    pub leaves_room_to_policy: bool,
    pub dictionaries: &'a [Arc<Dictionary>],
    pub relocation: &'a Relocation,
    /// In an upgrade, where clients change items meanwhile: the old process, and its last CAS number.
    pub source: Option<(&'a Source, u64)>,
}

/// An item that has been checked to be whole.
#[derive(Clone, Copy)]
pub struct Entry {
    pub offset: usize,
    pub hash: u64,
}

#[derive(Default)]
pub struct Restorer {
    /// The hashes of its items, if any may have to be dropped.
    restored: VecDeque<u64>,
    lookahead: Lookahead,
    pub lost_on_flash: u64,
    /// To make room for later ones.
    pub dropped: u64,
    pub has_malformed_value: bool,
}

impl Restorer {
    pub fn restore(&mut self, terms: &Terms, blocks: &[u8], entries: &mut [Entry]) {
        let (store, counters, mut client) = (terms.store, Counters::default(), Client::default());
        client.writes.spare_buffer = usize::MAX;
        let handle = &mut StoreHandle::new(store, &counters, &mut client, terms.now);
        // A run of one shard's items takes its lock once, and finds its tables in the processor's cache.
        entries.sort_by_key(|entry| store.shard_of(entry.hash));
        self.lookahead.clear();
        entries
            .iter()
            .for_each(|&Entry { hash, .. }| self.lookahead.expect(Key { bytes: &[], hash }, true, store));
        for (index, &Entry { offset, hash }) in entries.iter().enumerate() {
            // Another thread has read the blocks, and the entries skip through them.
            if let Some(later) = entries.get(index + PREFETCH_DISTANCE) {
                blocks[later.offset..].iter().step_by(64).take(3).for_each(prefetch);
            }
            let (head, bytes, value) = ItemHeader::take(&mut &blocks[offset..]).expect("an entry is whole");
            self.lookahead.advance(handle);
            self.has_malformed_value |=
                self.restore_item(terms, handle, &head, Key { bytes, hash }, value).is_none();
        }
    }

    /// `None` if the value is malformed.
    pub fn restore_item(
        &mut self,
        terms: &Terms,
        handle: &mut StoreHandle,
        head: &ItemHeader,
        key: Key,
        value: &[u8],
    ) -> Option<()> {
        let (form, owned) =
            (Form::from_bits(head.marks), || OwnedValue::new(value.len(), [value].into_iter()));
        let fits = |plain_len| terms.store.fits(key.bytes.len(), plain_len);
        match form {
            Form::Plain if value.len() > MAX_INLINE_VALUE => {
                self.place(terms, handle, head, key, Content::Plain(owned().value()));
            }
            Form::Plain => self.place(terms, handle, head, key, Content::Plain(Value::Inline(value))),
            Form::Compressed => {
                let prefix =
                    Prefix::read([value].into_iter()).filter(|prefix| prefix.plain_len > value.len())?;
                let (dictionary, stored) = (terms.dictionary(prefix)?, owned());
                if fits(prefix.plain_len) {
                    // Decoding it now means that a read cannot fail.
                    let plain = Decoder::new(stored.clone(), Arc::clone(dictionary))?.into_value()?;
                    let content = if terms.store.compression.plain_keys.load().matches(key.bytes) {
                        Content::Plain(plain.value())
                    } else {
                        Content::Compressed(stored.value(), dictionary)
                    };
                    self.place(terms, handle, head, key, content);
                }
            }
            Form::PlainStub | Form::CompressedStub => {
                let stub = Stub::decode([value].into_iter(), head.key_len, form.is_compressed())?;
                let extent = terms.relocation.apply(stub.extent);
                self.lost_on_flash += u64::from(extent.is_none());
                if let Some(extent) = extent.filter(|_| fits(stub.plain_len())) {
                    let dictionary =
                        if let Some(prefix) = stub.prefix { Some(terms.dictionary(prefix)?) } else { None };
                    self.place(
                        terms,
                        handle,
                        head,
                        key,
                        Content::Stub(&Stub { extent, ..stub }.detach(dictionary)),
                    );
                }
            }
        }
        Some(())
    }

    fn place(
        &mut self,
        terms: &Terms,
        handle: &mut StoreHandle,
        head: &ItemHeader,
        key: Key,
        content: Content,
    ) {
        let len = content.bytes().len();
        // No client waits, so it compresses well ahead of its need.
        while terms.compresses && handle.compress_for(key, len + MAX_INLINE_VALUE).is_err() {}
        if !terms.leaves_room_to_policy {
            self.drop_oldest(handle, key, len, terms.source.map_or(u64::MAX, |(_, last_cas)| last_cas));
            self.restored.push_back(key.hash);
        }
        if terms.source.is_some_and(|(source, _)| handle.is_present(key) || !handle.is_current(source, key)) {
            return;
        }
        let saved_state = terms.has_saved_states.then_some(head.saved_state);
        WriteGuard::new(&mut handle.locks, key).restore(terms.attributes(head), content, saved_state);
    }

    /// The new policy may not know the old one's order, so it is not asked for victims. An item with a later CAS number
    /// was written here, and stays.
    fn drop_oldest(&mut self, handle: &mut StoreHandle, key: Key, len: usize, last_cas: u64) {
        while !handle.locks.shard_of(key).reserve(len, 0)
            && let Some(hash) = self.restored.pop_front()
        {
            self.dropped += u64::from(
                handle
                    .locks
                    .shard_of(Key { bytes: &[], hash })
                    .discard_if(hash, |header| header.cas <= last_cas),
            );
        }
    }
}

impl Terms<'_> {
    fn dictionary(&self, prefix: Prefix) -> Option<&Arc<Dictionary>> {
        self.dictionaries.iter().find(|dictionary| dictionary.number == prefix.dictionary)
    }

    pub fn is_live(&self, head: &ItemHeader) -> bool {
        head.seconds_left == NEVER || u64::from(head.seconds_left) > self.downtime
    }

    fn attributes(&self, head: &ItemHeader) -> Attributes {
        let expiry = match head.seconds_left {
            NEVER => Expiry::NEVER,
            left => Expiry(self.now.saturating_add(left - self.downtime as u32).min(NEVER - 1)),
        };
        let (marks, kind) = (Marks::from_bits(head.marks), WriteKind::Update);
        Attributes { flags: head.flags, expiry, cas: head.cas, marks, kind }
    }
}
