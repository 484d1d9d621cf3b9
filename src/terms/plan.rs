//! A manifest, arranged for encoding requests quickly.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::by_attribute::ByAttribute;
use super::counter::Counter;
use super::derived::Derived;
use super::encoder::Encoder;
use super::manifest::{Manifest, Need, Source};
use super::sieve::Sieve;
use super::slot::Slot;
use super::tag::{Tag, Tagger};
use super::way::{Tags, Way};
use super::{COVER_TERMS, Encoding, Stem};
use crate::error::{Error, Result};
use crate::format::Format;
use crate::scheme::hash::Secret;
use crate::xacml::attribute::Attribute;
use crate::xacml::model::Selector;
use crate::xacml::request::{Entry, Request};
use crate::xacml::value::{DataType, Value};

/// The smallest size class of a padded request.
const LEAST_CLASS: usize = 16;
/// The most that the weights of a plan and a request may multiply to on an async worker.
const INLINE_WEIGHT: usize = 16_384;

pub(crate) struct Plan {
    /// The paper's `s`, which keys tags.
    s: Secret,
    attributes: ByAttribute<Uses>,
    counts: Vec<(Bag, Counter)>,
    comparisons: Vec<Comparison>,
    derived: Derived,
    /// Whether any test is skipped for a request that does not take its way.
    has_ways: bool,
    dummies: Slot,
    dummy_tagger: Tagger,
    cover: bool,
    padding: bool,
    reads_clock: bool,
}

/// What the policies do with one attribute.
struct Uses {
    /// Tells it from the plan's other attributes.
    number: usize,
    types: Vec<DataType>,
    /// Those that [take values alone](Encoding::takes_values_alone). Most attributes have one, which
    /// is then fetched along with the attribute.
    encoders: SmallVec<[(Selector, Encoders); 1]>,
}

type Encoders = SmallVec<[Encoder; 1]>;

/// Finds all of a request's values that one selector takes.
struct Bag {
    /// The [number](Uses::number) of its attribute.
    number: usize,
    selector: Selector,
}

/// It is skipped for a request that does not take its way.
struct Comparison {
    bag: Bag,
    encoder: Encoder,
    way: Way,
}

/// For each of a plan's comparisons, which terms are worth making. By default all are.
#[derive(Default)]
pub(crate) struct Sieves(Box<[Option<Sieve>]>);

/// The plan of no policies.
impl Default for Plan {
    fn default() -> Self {
        Self::empty(Secret::new([0; 32]))
    }
}

impl Plan {
    fn empty(s: Secret) -> Self {
        Self {
            attributes: ByAttribute::new([]),
            counts: Vec::new(),
            comparisons: Vec::new(),
            derived: Derived::default(),
            has_ways: false,
            dummies: Slot::new(Stem::dummy()),
            dummy_tagger: Tagger::new(&s, &Stem::dummy()),
            cover: false,
            padding: false,
            reads_clock: false,
            s,
        }
    }

    /// What the `previous` plan has compiled is not compiled again.
    pub(crate) fn new(manifest: Manifest, s: &Secret, previous: &Self) -> Result<Self> {
        let (mut plan, format) = (Self::empty(s.clone()), manifest.format);
        let mut uses = HashMap::default();
        for (need, way) in manifest.needs {
            plan.has_ways |= !way.is_always();
            match need {
                Need::Terms(source, encoding) => {
                    plan.add(&mut uses, source, encoding, None, way, format)?
                }
                Need::Cut(source, encoding, cut) => {
                    plan.add(&mut uses, source, encoding, Some(cut), way, format)?
                }
                Need::Attribute(source) => _ = uses_of(&mut uses, &source.try_into()?),
                Need::Derived(_) => return Err(Error::invalid("the manifest is malformed")),
                Need::Cover => plan.cover = true,
                Need::Padding => plan.padding = true,
            }
        }
        let compiled = if previous.s == *s { &previous.derived } else { &plan.derived };
        plan.derived = Derived::new(manifest.derived, s, compiled)?;
        plan.has_ways |= !plan.derived.is_empty();
        for selector in plan.derived.samples.iter().flat_map(|sample| sample.expr().selectors()) {
            uses_of(&mut uses, selector);
        }
        plan.attributes = ByAttribute::new(uses);
        plan.reads_clock = Attribute::CLOCK.iter().any(|attribute| plan.reads(attribute));
        Ok(plan)
    }

    /// Only a comparison heeds its `way`. A term that was not needed changes no decision.
    fn add(
        &mut self,
        uses: &mut HashMap<Attribute, Uses>,
        source: Source,
        encoding: Encoding,
        cut: Option<u8>,
        way: Way,
        format: Format,
    ) -> Result<()> {
        if matches!(encoding, Encoding::Prefixes(axis) | Encoding::Bits(axis, _) if !axis.is_valid())
        {
            return Err(Error::invalid("the manifest names an impossible width"));
        }
        let selector = Selector::try_from(source)?;
        let new = || Encoder::new(&self.s, &selector, encoding, cut, format == Format::V1);
        let Uses { number, encoders, .. } = uses_of(uses, &selector);
        if !encoding.takes_values_alone() {
            let bag = Bag { number: *number, selector: selector.clone() };
            if encoding.is_range() {
                self.comparisons.push(Comparison { bag, encoder: new(), way });
            } else {
                self.counts.push((bag, Counter::new(&self.s, &selector)));
            }
            return Ok(());
        }
        match encoders.iter_mut().find(|(known, _)| *known == selector) {
            Some((_, list)) => match list.iter_mut().find(|known| known.encoding == encoding) {
                Some(known) => known.widen(cut),
                None => list.push(new()),
            },
            None => encoders.push((selector.clone(), [new()].into())),
        }
        Ok(())
    }

    /// Whether any policy reads the attribute.
    pub(crate) fn reads(&self, attribute: &Attribute) -> bool {
        self.attributes.get(attribute).is_some()
    }

    pub(crate) fn reads_clock(&self) -> bool {
        self.reads_clock
    }

    pub(crate) fn reads_nothing(&self) -> bool {
        self.attributes.attributes().len() == 0
    }

    /// In order.
    pub(crate) fn attributes(&self) -> impl Iterator<Item = &Attribute> {
        BTreeSet::from_iter(self.attributes.attributes()).into_iter()
    }

    /// The data types in which policies read the attribute.
    pub(crate) fn types(&self, attribute: &Attribute) -> &[DataType] {
        self.attributes.get(attribute).map_or(&[], |uses| &uses.types)
    }

    /// Whether encoding a request of this [weight](Request::weigh) could hold up an async worker.
    pub(crate) fn is_heavy(&self, request_weight: usize) -> bool {
        request_weight > 128 || request_weight.saturating_mul(self.derived.weight) > INLINE_WEIGHT
    }

    /// Sieves that pass every term whose tag is wanted, and spare a request the tags of some others.
    pub(crate) fn sieves(&self, is_wanted: impl Fn(Tag) -> bool) -> Sieves {
        Sieves(self.comparisons.iter().map(|it| it.encoder.sieve(&is_wanted)).collect())
    }

    /// Calls `emit` for each term that is sent for the request, perhaps more than once for the same.
    pub(crate) fn encode_padded(
        &self,
        request: &Request,
        mut emit: impl FnMut(&Slot, &[u8]),
    ) -> Result<()> {
        let mut tags = Vec::new();
        self.encode(request, &Sieves::default(), |slot, value, tag| {
            tags.extend(self.padding.then_some(tag));
            emit(slot, value);
        })?;
        if self.padding {
            self.fillers(tags)
                .into_iter()
                .for_each(|number| emit(&self.dummies, &number.to_be_bytes()));
        }
        Ok(())
    }

    /// The same without the fillers, which match no leaf, and with each term's tag.
    pub(crate) fn encode<'a>(
        &'a self,
        request: &Request,
        sieves: &Sieves,
        mut emit: impl FnMut(&'a Slot, &[u8], Tag),
    ) -> Result<()> {
        // The tags of the terms that ways are made of.
        let mut exact = Tags::default();
        let mut emit_exact = |slot: &'a Slot, value: &[u8], tag: Tag| {
            if self.has_ways {
                exact.push(tag);
            }
            emit(slot, value, tag);
        };
        let mut entries: SmallVec<[(usize, &Entry); 16]> = SmallVec::new();
        for entry in request.entries() {
            let Some(uses) = self.attributes.get(&entry.attribute) else { continue };
            entries.push((uses.number, entry));
            for (selector, encoders) in &uses.encoders {
                for value in entry.select(selector) {
                    let text = value.normal();
                    for encoder in encoders.iter().filter(|encoder| !encoder.rules_out(text)) {
                        encoder.run(&[value], None, &mut emit_exact);
                    }
                }
            }
        }
        entries.sort_unstable_by_key(|(number, _)| *number);
        for (bag, counter) in &self.counts {
            let mut values = 0;
            bag.each(&entries, |_| values += 1);
            counter.run(values, &mut emit_exact);
        }
        exact.arrange();
        for (i, Comparison { bag, encoder, way }) in self.comparisons.iter().enumerate() {
            if way.is_always() || way.is_taken(&exact) {
                let mut values = SmallVec::<[&Value; 4]>::new();
                bag.each(&entries, |value| values.push(value));
                encoder.run(&values, sieves.0.get(i).and_then(Option::as_ref), &mut emit);
            }
        }
        if !self.derived.is_empty() {
            self.derived.encode(&self.s, request, &exact, &mut emit)?;
        }
        if self.cover {
            for value in (0..COVER_TERMS).map(u32::to_be_bytes) {
                emit(&self.dummies, &value, self.dummy_tagger.tag(&value));
            }
        }
        Ok(())
    }

    /// The dummies that fill a request with these tags up to its size class.
    ///
    /// They come from a small pool, so that they recur as real terms do; and the real terms choose
    /// them, so that comparing two copies of one request does not sift them out. The draw is keyed,
    /// or else the provider could repeat it for any plaintext that it guesses.
    fn fillers(&self, mut tags: Vec<Tag>) -> HashSet<u32> {
        tags.sort_unstable();
        tags.dedup();
        let class = tags.len().next_power_of_two().max(LEAST_CLASS);
        let mut chosen = HashSet::default();
        let choosers = tags.iter().copied().chain(tags.is_empty().then_some(Tag::NONE));
        for (round, tag) in (0u64..).zip(choosers.cycle()) {
            if tags.len() + chosen.len() == class {
                break;
            }
            let draw = self.dummy_tagger.tag([tag.0, round].map(u64::to_be_bytes).as_flattened());
            chosen.insert(COVER_TERMS + (draw.0 % (2 * class as u64)) as u32);
        }
        chosen
    }
}

impl Bag {
    /// `entries` are sorted by their attributes' numbers.
    #[inline]
    fn each<'r>(&self, entries: &[(usize, &'r Entry)], mut visit: impl FnMut(&'r Value)) {
        let first = entries.partition_point(|(number, _)| *number < self.number);
        for (_, entry) in entries[first..].iter().take_while(|(number, _)| *number == self.number) {
            entry.select(&self.selector).for_each(&mut visit);
        }
    }
}

fn uses_of<'a>(attributes: &'a mut HashMap<Attribute, Uses>, selector: &Selector) -> &'a mut Uses {
    let new = Uses { number: attributes.len(), types: Vec::new(), encoders: SmallVec::new() };
    let uses = attributes.entry(selector.attribute.clone()).or_insert(new);
    if !uses.types.contains(&selector.data_type) {
        uses.types.push(selector.data_type);
    }
    uses
}
