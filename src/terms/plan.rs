//! A manifest, arranged for encoding requests quickly.

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::manifest::{Manifest, Need};
use super::{COVER_TERMS, Encoding, Stem, outcome};
use crate::error::{Error, Result};
use crate::scheme::Term;
use crate::scheme::hash::{hash, shorten};
use crate::xacml::evaluate::Context;
use crate::xacml::model::{Expr, Selector};
use crate::xacml::read;
use crate::xacml::request::{Attribute, Entry, ROUTE_ID, Request};
use crate::xacml::value::DataType;

/// The smallest size class of a padded request.
const LEAST_CLASS: usize = 16;
/// The most that the weights of a plan and a request may multiply to on an async worker.
const INLINE_WEIGHT: usize = 16_384;

pub(crate) struct Plan {
    /// Sorted by [`Attribute::quick_cmp`].
    attributes: Vec<(Attribute, Uses)>,
    derived: Vec<(Expr, Slot)>,
    dummies: Slot,
    cover: bool,
    padding: bool,
    reads_clock: bool,
    reads_route: bool,
    converts_text: bool,
    /// Roughly how many terms and function calls one value of a request may cost.
    weight: usize,
}

/// What the policies do with one attribute.
#[derive(Default)]
struct Uses {
    types: Vec<DataType>,
    encodings: Vec<(Selector, Slot)>,
}

/// A stem with its short name.
pub(crate) struct Slot {
    stem: Stem,
    id: u128,
    encoding: Encoding,
}

/// Names a term, or a seed, in a fixed size, without assembling it.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct TermKey(u128, u128, u128);

impl Slot {
    /// For a stem whose seeds are single terms.
    pub(crate) fn new(stem: Stem) -> Self {
        Self { id: u128::from_be_bytes(stem.id()), stem, encoding: Encoding::Equal }
    }

    /// The keys of the terms that a seed of this slot stands for.
    pub(crate) fn terms(&self, seed: TermKey) -> SmallVec<[TermKey; 1]> {
        let (mut terms, head) = (SmallVec::new(), seed.1.to_be_bytes());
        match head[1..].get(..usize::from(head[0])) {
            Some(seed) => self.encoding.fields(seed, |field| terms.push(self.key(field))),
            // It is too long to be a position.
            None => terms.push(seed),
        }
        terms
    }

    pub(crate) fn term(&self, value: &[u8]) -> Term {
        self.stem.term(value)
    }

    /// The stem's name, a length, and the value itself or, if it is long, its hash.
    #[inline]
    pub(crate) fn key(&self, value: &[u8]) -> TermKey {
        let mut key: [u8; 32] = [0; 32];
        key[0] = value.len().min(32) as u8;
        match key[1..].get_mut(..value.len()) {
            Some(room) => room.copy_from_slice(value),
            None => key[1..].copy_from_slice(&shorten::<31>(&hash("espoon/1/term-key", &[value]))),
        }
        let half = |i: usize| u128::from_be_bytes(key.as_chunks().0[i]);
        TermKey(self.id, half(0), half(1))
    }
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            attributes: Vec::new(),
            derived: Vec::new(),
            dummies: Slot::new(Stem::dummy()),
            cover: false,
            padding: false,
            reads_clock: false,
            reads_route: false,
            converts_text: false,
            weight: 1,
        }
    }
}

impl Plan {
    pub(crate) fn new(manifest: Manifest) -> Result<Self> {
        let (mut plan, mut attributes) = (Self::default(), Attributes::default());
        for need in manifest {
            match need {
                Need::Terms(_, Encoding::Prefixes(axis) | Encoding::Bits(axis, _))
                    if !axis.is_valid() =>
                {
                    return Err(Error::invalid("the manifest names an impossible width"));
                }
                Need::Terms(source, encoding) => {
                    let selector = Selector::try_from(source)?;
                    let slot = Slot { encoding, ..Slot::new(Stem::new(&selector, encoding)) };
                    uses_of(&mut attributes, &selector).encodings.push((selector, slot));
                }
                Need::Attribute(source) => _ = uses_of(&mut attributes, &source.try_into()?),
                Need::Derived(xml) => {
                    let expr = read::expr(&xml)?;
                    expr.selectors().for_each(|selector| _ = uses_of(&mut attributes, selector));
                    plan.weight += expr.weight();
                    plan.derived.push((expr, Slot::new(Stem::derived(&xml))));
                }
                Need::Cover => plan.cover = true,
                Need::Padding => plan.padding = true,
            }
        }
        plan.reads_route = attributes.keys().any(|attribute| attribute.id().starts_with(ROUTE_ID));
        plan.converts_text = attributes
            .iter()
            .any(|(attribute, uses)| attribute.is_untyped() && uses.types != [DataType::String]);
        plan.attributes = attributes.into_iter().collect();
        plan.attributes.sort_unstable_by(|(a, _), (b, _)| a.quick_cmp(b));
        plan.reads_clock = Attribute::CLOCK.iter().any(|attribute| plan.reads(attribute));
        Ok(plan)
    }

    fn position(&self, attribute: &Attribute) -> Option<usize> {
        self.attributes.binary_search_by(|(known, _)| known.quick_cmp(attribute)).ok()
    }

    /// Whether any policy reads the attribute.
    pub(crate) fn reads(&self, attribute: &Attribute) -> bool {
        self.position(attribute).is_some()
    }

    pub(crate) fn reads_clock(&self) -> bool {
        self.reads_clock
    }

    /// Whether any policy may read an HTTP route's template or parameters.
    pub(crate) fn reads_route(&self) -> bool {
        self.reads_route
    }

    /// Whether any policy reads an [untyped](Attribute::is_untyped) attribute as other than a string.
    pub(crate) fn converts_text(&self) -> bool {
        self.converts_text
    }

    #[cfg(feature = "cli")]
    pub(crate) fn attributes(&self) -> impl Iterator<Item = &Attribute> {
        self.attributes.iter().map(|(attribute, _)| attribute)
    }

    /// The data types in which policies read the attribute.
    pub(crate) fn types(&self, attribute: &Attribute) -> &[DataType] {
        self.position(attribute).map_or(&[], |position| &self.attributes[position].1.types)
    }

    /// Whether encoding a request of this [weight](Request::weigh) could hold up an async worker.
    pub(crate) fn is_heavy(&self, request_weight: usize) -> bool {
        self.exceeds(request_weight, INLINE_WEIGHT)
    }

    /// Whether encoding it is so quick that little is lost by doing so again.
    pub(crate) fn is_light(&self, request_weight: usize) -> bool {
        !self.exceeds(request_weight, INLINE_WEIGHT / 8)
    }

    fn exceeds(&self, request_weight: usize, limit: usize) -> bool {
        request_weight > 128 || request_weight.saturating_mul(self.weight) > limit
    }

    /// Calls `emit` for each term of the request, perhaps more than once for the same.
    pub(crate) fn encode(&self, request: &Request, mut emit: impl FnMut(&Slot, &[u8])) {
        let mut keys: Vec<TermKey> = Vec::new();
        self.seeds(request, |slot, seed| {
            slot.encoding.fields(seed, |value| {
                keys.extend(self.padding.then(|| slot.key(value)));
                emit(slot, value);
            })
        });
        if self.padding {
            keys.sort_unstable();
            keys.dedup();
            fillers(&keys)
                .into_iter()
                .for_each(|number| emit(&self.dummies, &number.to_be_bytes()));
        }
    }

    /// Calls `emit` for each [seed](Encoding::seeds) of the request. Its fillers, which match no
    /// leaf, are left out.
    pub(crate) fn seeds<'a>(&'a self, request: &Request, mut emit: impl FnMut(&'a Slot, &[u8])) {
        let mut entries: SmallVec<[(usize, &Entry); 16]> = SmallVec::new();
        request.entries().for_each(|entry| {
            if let Some(position) = self.position(&entry.attribute) {
                entries.push((position, entry));
            }
        });
        entries.sort_unstable_by_key(|(position, _)| *position);
        let mut rest = &entries[..];
        for (position, (_, uses)) in self.attributes.iter().enumerate() {
            let own;
            (own, rest) =
                rest.split_at(rest.iter().take_while(|(other, _)| *other == position).count());
            for (selector, slot) in &uses.encodings {
                slot.encoding
                    .seeds(own.iter().flat_map(|(_, entry)| entry.select(selector)), |value| {
                        emit(slot, value)
                    });
            }
        }
        if !self.derived.is_empty() {
            let context = Context::new(request);
            for (expr, slot) in &self.derived {
                match context.expr(expr) {
                    Ok(result) if result.truth() == Ok(true) => emit(slot, outcome(None)),
                    Ok(_) => {}
                    Err(failure) => emit(slot, outcome(Some(failure))),
                }
            }
        }
        if self.cover {
            (0..COVER_TERMS).for_each(|number| emit(&self.dummies, &number.to_be_bytes()));
        }
    }
}

type Attributes = HashMap<Attribute, Uses>;

fn uses_of<'a>(attributes: &'a mut Attributes, selector: &Selector) -> &'a mut Uses {
    let uses: &mut Uses = attributes.entry(selector.attribute.clone()).or_default();
    if !uses.types.contains(&selector.data_type) {
        uses.types.push(selector.data_type);
    }
    uses
}

/// The dummies that fill a request up to its size class.
///
/// They come from a small pool, so that they recur as real terms do; and the real terms choose them,
/// so that comparing two copies of one request does not sift them out.
fn fillers(keys: &[TermKey]) -> HashSet<u32> {
    let class = keys.len().next_power_of_two().max(LEAST_CLASS);
    let mut chosen = HashSet::default();
    let keys_or_zero = keys.iter().copied().chain(keys.is_empty().then(TermKey::default));
    for (round, TermKey(a, b, c)) in (0u64..).zip(keys_or_zero.cycle()) {
        if keys.len() + chosen.len() == class {
            break;
        }
        let key: [[u8; 16]; 3] = [a, b, c].map(u128::to_be_bytes);
        let draw = u32::from_be_bytes(shorten(&hash(
            "espoon/1/filler",
            &[key.as_flattened(), &round.to_be_bytes()],
        )));
        chosen.insert(COVER_TERMS + draw % (2 * class as u32));
    }
    chosen
}
