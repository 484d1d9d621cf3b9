//! Makes the terms that each value of one selector gives on its own.

use super::Encoding;
use super::byte_set::ByteSet;
use super::encoder::Encoder;
use super::slot::Slot;
use super::tag::Tag;
use crate::xacml::model::Selector;
use crate::xacml::value::Value;

/// What the policies do with one selector's values. Its encoders are those that
/// [take values alone](Encoding::takes_values_alone).
pub(super) struct Selection {
    pub(super) selector: Selector,
    /// Which of a request's bags gathers its values, if a count or a comparison needs them together.
    pub(super) bag: Option<usize>,
    /// Most selections have this and no other, so it is fetched along with their attribute.
    equal: Option<Encoder>,
    cuts: Vec<Cut>,
    /// They make all of their terms. Every encoder of format 1 is here, for its other spellings.
    others: Vec<Encoder>,
}

/// The starts or the ends of one length. A path meets one for each length in use, and few of them
/// make a term. So what they all read is small, and the encoder stands apart.
struct Cut {
    /// Where the byte [at the cut](Encoding::cut) is: after so many others, or before them.
    distance: u32,
    is_end: bool,
    /// Those that constants have there.
    bytes: ByteSet,
    encoder: Box<Encoder>,
}

impl Selection {
    pub(super) fn new(selector: Selector) -> Self {
        Self { selector, bag: None, equal: None, cuts: Vec::new(), others: Vec::new() }
    }

    /// From now on it makes at least those terms of `encoding` that have this byte at the cut, or
    /// with `None` all of them.
    pub(super) fn add(&mut self, encoding: Encoding, cut: Option<u8>, new: impl Fn() -> Encoder) {
        if self.equal.iter().chain(&self.others).any(|known| known.encoding == encoding) {
            return;
        }
        if let Some(known) = self.cuts.iter_mut().find(|known| known.encoder.encoding == encoding) {
            return known.widen(cut);
        }
        match (encoding, new()) {
            (_, encoder) if encoder.other_spellings => self.others.push(encoder),
            (Encoding::Equal, encoder) => self.equal = Some(encoder),
            (Encoding::Start(length @ 1..) | Encoding::End(length @ 1..), encoder) => {
                let (is_end, bytes) = (matches!(encoding, Encoding::End(_)), ByteSet::default());
                let mut new = Cut { distance: length - 1, is_end, bytes, encoder: encoder.into() };
                new.widen(cut);
                self.cuts.push(new);
            }
            (_, encoder) => self.others.push(encoder),
        }
    }

    /// Calls `emit` for each term of `value`.
    #[inline]
    pub(super) fn run<'a>(&'a self, value: &Value, emit: &mut impl FnMut(&'a Slot, &[u8], Tag)) {
        if let Some(equal) = &self.equal {
            equal.emit(&value.canonical(), emit);
        }
        if !self.cuts.is_empty()
            && let Some(text) = value.normal()
        {
            for Cut { encoder, .. } in self.cuts.iter().filter(|cut| cut.passes(text.as_bytes())) {
                encoder.encoding.part(text).into_iter().for_each(|part| encoder.emit(part, emit));
            }
        }
        for encoder in &self.others {
            std::hint::cold_path();
            encoder.run(&[value], None, emit);
        }
    }
}

impl Cut {
    fn widen(&mut self, byte: Option<u8>) {
        byte.map_or(0..=u8::MAX, |byte| byte..=byte).for_each(|byte| self.bytes.add(byte));
    }

    /// Whether `text` is long enough, and has a byte at the cut that some constant has.
    #[inline]
    fn passes(&self, text: &[u8]) -> bool {
        let distance = self.distance as usize;
        let place = if self.is_end { text.len().wrapping_sub(distance + 1) } else { distance };
        text.get(place).is_some_and(|byte| self.bytes.has(*byte))
    }
}
