//! What is written after an item's key, in each [`Form`].

use std::sync::Arc;

use super::header::Form;
use super::stub::DetachedStub;
use crate::store::compress::Dictionary;
use crate::store::compress::format::Prefix;
use crate::store::{DetachedValue, Value};

#[derive(Clone, Copy)]
pub enum Content<'a> {
    Plain(Value<'a>),
    Compressed(Value<'a>, &'a Arc<Dictionary>),
    Stub(&'a DetachedStub),
}

impl<'a> Content<'a> {
    #[inline(always)]
    pub fn form(self) -> Form {
        match self {
            Self::Plain(_) => Form::Plain,
            Self::Compressed(..) => Form::Compressed,
            Self::Stub(stub) if stub.dictionary.is_none() => Form::PlainStub,
            Self::Stub(_) => Form::CompressedStub,
        }
    }

    #[inline(always)]
    pub fn bytes(self) -> Value<'a> {
        match self {
            Self::Plain(value) | Self::Compressed(value, _) => value,
            Self::Stub(stub) => Value::Inline(&stub.bytes),
        }
    }

    #[inline(always)]
    pub fn dictionary(self) -> Option<&'a Arc<Dictionary>> {
        match self {
            Self::Plain(_) => None,
            Self::Compressed(_, dictionary) => Some(dictionary),
            Self::Stub(stub) => stub.dictionary.as_ref(),
        }
    }

    /// For a stub, the stored length.
    pub fn plain_len(self) -> usize {
        match self {
            Self::Plain(value) => value.len(),
            Self::Compressed(value, _) => Prefix::read(value.segments()).map_or(0, |prefix| prefix.plain_len),
            Self::Stub(stub) => stub.value_len as usize,
        }
    }

    /// The bytes that its value takes on flash.
    #[inline(always)]
    pub fn flash_len(self) -> u32 {
        if let Self::Stub(stub) = self { stub.value_len } else { 0 }
    }
}

impl<'a> From<&'a DetachedValue> for Content<'a> {
    fn from(DetachedValue { bytes, dictionary }: &'a DetachedValue) -> Self {
        dictionary.as_ref().map_or(Self::Plain(bytes.value()), |used| Self::Compressed(bytes.value(), used))
    }
}

/// A copy of an item's content, for writing it again under another header.
pub enum DetachedContent {
    Value(DetachedValue),
    Stub(DetachedStub),
}

impl DetachedContent {
    pub fn content(&self) -> Content<'_> {
        match self {
            Self::Value(value) => value.into(),
            Self::Stub(stub) => Content::Stub(stub),
        }
    }
}
