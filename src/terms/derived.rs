//! A manifest's derived predicates, arranged so that a request pays only for those that can matter.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use foldhash::{HashMap, HashMapExt};
use smallvec::SmallVec;

use super::manifest::{Instances, fill_in};
use super::slot::Slot;
use super::tag::{Tag, Tagger};
use super::way::{Tags, Way};
use super::{Stem, outcome};
use crate::error::Result;
use crate::scheme::hash::Secret;
use crate::xacml::evaluate::{Context, Prepared};
use crate::xacml::model::Expr;
use crate::xacml::read;
use crate::xacml::request::Request;

/// So many tags are quicker sought in a request's than those are looked up.
const FEW_TAGS: usize = 8;

#[derive(Default)]
pub(super) struct Derived {
    /// In the order of their templates, and then of their constants.
    predicates: Vec<Predicate>,
    /// Each way with its predicate, under each tag of its rarest set.
    ways: Vec<(Way, u32)>,
    by_tag: HashMap<Tag, SmallVec<[Lead; 1]>>,
    /// The [`also`](Lead::also) of all leads, if each has one and they are few, as methods are. A
    /// request with none of them looks up no lead.
    needed: Option<SmallVec<[Tag; FEW_TAGS]>>,
    /// The predicates that matter to every request.
    always: Vec<u32>,
    /// One predicate of each template. The others read the same attributes.
    pub(super) samples: Vec<Arc<Ready>>,
    /// Roughly how many function calls one request can bring about.
    pub(super) weight: usize,
}

/// Leads to a way, with one more tag that the way needs. Most requests lack that, and so never
/// fetch the way from memory.
struct Lead {
    way: u32,
    also: Option<Tag>,
}

struct Predicate {
    template: Arc<str>,
    constants: Box<str>,
    /// Made at the first use.
    ready: OnceLock<Arc<Ready>>,
}

pub(super) struct Ready {
    prepared: Prepared,
    slot: Slot,
    tagger: Tagger,
}

impl Derived {
    /// Takes from `previous`, which had the same `s`, what that has compiled.
    pub(super) fn new(
        templates: BTreeMap<Box<str>, Instances>,
        s: &Secret,
        previous: &Self,
    ) -> Result<Self> {
        let (mut derived, mut weights) = (Self::default(), Vec::new());
        let mut compiled = previous.predicates.iter().peekable();
        for (template, Instances(instances)) in templates {
            while compiled.next_if(|known| *known.template < *template).is_some() {}
            let known = compiled.peek().filter(|known| *known.template == *template);
            let template = known.map_or_else(|| template.into(), |known| known.template.clone());
            let first = derived.predicates.len();
            derived.predicates.reserve(instances.len());
            derived.ways.reserve(instances.len());
            for (constants, ways) in instances {
                let position = derived.predicates.len() as u32;
                derived.ways.extend(ways.into_iter().map(|way| (way, position)));
                let is_passed = |known: &&Predicate| {
                    Arc::ptr_eq(&known.template, &template) && known.constants <= constants
                };
                let known = std::iter::from_fn(|| compiled.next_if(is_passed)).last();
                let known = known.filter(|known| known.constants == constants);
                let ready = known.map_or_else(OnceLock::new, |known| known.ready.clone());
                derived.predicates.push(Predicate { template: template.clone(), constants, ready });
            }
            if let Some(sample) = derived.predicates.get(first) {
                let sample = sample.ready(s)?.clone();
                weights.resize(derived.predicates.len(), sample.expr().weight());
                derived.samples.push(sample);
            }
        }
        derived.index(&weights);
        Ok(derived)
    }

    fn index(&mut self, weights: &[usize]) {
        let mut uses = HashMap::<Tag, u32>::with_capacity(self.ways.len() * 2);
        let tags = self.ways.iter().flat_map(|(way, _)| way.sets().flatten());
        tags.for_each(|tag| *uses.entry(*tag).or_default() += 1);
        self.by_tag.reserve(self.ways.len());
        self.needed = Some(SmallVec::new());
        for ((way, predicate), position) in self.ways.iter().zip(0..) {
            match way.sets().min_by_key(|set| set.iter().map(|tag| uses[tag]).max()) {
                Some(set) => {
                    // What many ways share, such as a method, says what the rare tag does not.
                    let single = way.sets().filter_map(|set| <[Tag; 1]>::try_from(set).ok());
                    let also = single.flatten().max_by_key(|tag| uses[tag]);
                    match (&mut self.needed, also) {
                        (Some(needed), Some(also)) if needed.contains(&also) => {}
                        (Some(needed), Some(also)) if needed.len() < FEW_TAGS => needed.push(also),
                        _ => self.needed = None,
                    }
                    for tag in set {
                        self.by_tag.entry(*tag).or_default().push(Lead { way: position, also });
                    }
                }
                None => self.always.push(*predicate),
            }
        }
        let weigh = |leads: &SmallVec<[Lead; 1]>| -> usize {
            leads.iter().map(|lead| weights[self.ways[lead.way as usize].1 as usize]).sum()
        };
        let always: usize = self.always.iter().map(|predicate| weights[*predicate as usize]).sum();
        self.weight = always + self.by_tag.values().map(weigh).max().unwrap_or(0);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ways.is_empty()
    }

    /// False only if a request with these `tags` has nothing to [encode](Self::encode).
    #[inline]
    pub(super) fn can_matter(&self, tags: &Tags) -> bool {
        let has_needed = |needed: &SmallVec<_>| needed.iter().any(|tag| tags.has(tag));
        !self.is_empty() && (!self.always.is_empty() || self.needed.as_ref().is_none_or(has_needed))
    }

    /// Evaluates the predicates that can matter to a request with these `tags`, and emits a term for
    /// each that holds or fails.
    #[inline(never)]
    pub(super) fn encode<'a>(
        &'a self,
        s: &Secret,
        request: &Request,
        tags: &Tags,
        mut emit: impl FnMut(&'a Slot, &[u8], Tag),
    ) -> Result<()> {
        let mut wanted = self.wanted(tags);
        if wanted.is_empty() {
            return Ok(());
        }
        wanted.sort_unstable();
        wanted.dedup();
        let mut context = Context::new(request);
        for predicate in wanted {
            let Ready { prepared, slot, tagger } =
                &**self.predicates[predicate as usize].ready(s)?;
            let value = match context.prepared(prepared) {
                Ok(result) if result.truth() == Ok(true) => outcome(None),
                Ok(_) => continue,
                Err(failure) => outcome(Some(failure)),
            };
            emit(slot, value, tagger.tag(value));
        }
        Ok(())
    }

    /// The predicates that can matter to a request with these `tags`, some perhaps twice.
    #[inline]
    fn wanted(&self, tags: &Tags) -> SmallVec<[u32; 8]> {
        let mut wanted = SmallVec::from_slice(&self.always);
        for Lead { way, also } in tags.iter().filter_map(|tag| self.by_tag.get(tag)).flatten() {
            if also.is_none_or(|also| tags.has(&also)) {
                let (way, predicate) = &self.ways[*way as usize];
                if way.is_taken(tags) {
                    wanted.push(*predicate);
                }
            }
        }
        wanted
    }
}

impl Predicate {
    fn ready(&self, s: &Secret) -> Result<&Arc<Ready>> {
        if let Some(ready) = self.ready.get() {
            return Ok(ready);
        }
        let xml = fill_in(&self.template, &self.constants);
        let (prepared, stem) = (Prepared::new(read::expr(&xml)?), Stem::derived(&xml));
        let ready = Ready { prepared, tagger: Tagger::new(s, &stem), slot: Slot::new(stem) };
        Ok(self.ready.get_or_init(|| ready.into()))
    }
}

impl Ready {
    pub(super) fn expr(&self) -> &Expr {
        &self.prepared.expr
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terms::manifest::{Manifest, Need};

    #[test]
    fn predicate_is_wanted_just_where_its_way_is_taken() {
        // With few methods and with many, and with a way in which no tag stands alone.
        for (methods, has_choice) in [(2, false), (FEW_TAGS as u64 + 1, false), (2, true)] {
            let way = |i: u64| Way::new([&[Tag(100 + i)][..], &[Tag(1 + i % methods)]]);
            let mut ways = Vec::from_iter((0..2 * methods).map(way));
            ways.extend(has_choice.then(|| Way::new([&[Tag(50), Tag(51)][..]])));
            let mut derived =
                Derived { ways: ways.iter().cloned().zip(0..).collect(), ..Derived::default() };
            derived.index(&vec![1; ways.len()]);
            assert_eq!(derived.needed.is_some(), (methods, has_choice) == (2, false));
            for pair in (1..=10).flat_map(|method| (50..120).map(move |other| [method, other])) {
                let mut tags = Tags::default();
                pair.into_iter().for_each(|tag| tags.push(Tag(tag)));
                let taken = (0..ways.len() as u32).filter(|i| ways[*i as usize].is_taken(&tags));
                let wanted = derived.wanted(&tags);
                assert_eq!(wanted[..], Vec::from_iter(taken), "{pair:?}");
                assert!(wanted.is_empty() || derived.can_matter(&tags), "{pair:?}");
            }
        }
    }

    #[test]
    fn next_manifest_keeps_what_was_compiled_for_the_predicates_that_stay() {
        let (s, string) = (Secret::random(), "http://www.w3.org/2001/XMLSchema#string");
        let xml = |name: &str| {
            let op = if name.starts_with('e') { "equal" } else { "less-than" };
            let value = format!(r#"<AttributeValue DataType="{string}">{name}</AttributeValue>"#);
            let function = format!("urn:oasis:names:tc:xacml:1.0:function:string-{op}");
            let namespace = "urn:oasis:names:tc:xacml:3.0:core:schema:wd-17";
            format!(r#"<Apply xmlns="{namespace}" FunctionId="{function}">{value}{value}</Apply>"#)
        };
        let next = |names: &[&str], previous: &Derived| {
            let mut manifest = Manifest::default();
            names.iter().for_each(|name| manifest.add(Need::Derived(xml(name)), Vec::new()));
            Derived::new(manifest.derived, &s, previous).unwrap()
        };
        let ready = |derived: &Derived, i: usize| derived.predicates[i].ready(&s).unwrap().clone();
        let old = next(&["e1", "e2", "e4", "e6", "l1", "l2"], &Derived::default());
        let before = Vec::from_iter((0..6).map(|i| ready(&old, i)));
        let names = ["e2", "e3", "e4", "e5", "l0", "l2"];
        let new = next(&names, &old);
        for (i, kept) in [Some(1), None, Some(2), None, None, Some(5)].into_iter().enumerate() {
            let ready = ready(&new, i);
            assert_eq!(before.iter().position(|old| Arc::ptr_eq(old, &ready)), kept);
            assert_eq!(ready.slot.id, Slot::new(Stem::derived(&xml(names[i]))).id);
        }
    }
}
