//! From a request straight to its tokens, where the decision point is in this process.
//!
//! A term's first use goes the whole way, as a trapdoor. After that, looking the trapdoor up, sorting
//! it among the others and looking its token up would cost more than the decision does. Nothing is
//! sent, so nothing is padded.

use std::cell::RefCell;

use quick_cache::{Weighter, unsync};
use smallvec::SmallVec;
use thread_local::ThreadLocal;

use super::Trapdoors;
use crate::provider::{Call, Direct};
use crate::scheme::Token;
use crate::sealed::{Id, Verdict};
use crate::terms::plan::{Plan, Slot, TermKey};
use crate::xacml::request::Request;

/// How many tokens each thread keeps.
const CAPACITY: u64 = 1 << 14;

/// The tokens of one seed.
type Tokens = SmallVec<[Token; 1]>;
type Lent<'a> = SmallVec<[&'a Token; 32]>;
type Known = unsync::Cache<TermKey, Tokens, Count>;

#[derive(Clone)]
struct Count;

impl Weighter<TermKey, Tokens> for Count {
    fn weight(&self, _: &TermKey, tokens: &Tokens) -> u64 {
        tokens.len() as u64
    }
}

pub(super) struct Shortcut {
    direct: Direct,
    known: ThreadLocal<RefCell<Known>>,
}

impl Shortcut {
    pub(super) fn new(direct: Direct) -> Self {
        Self { direct, known: ThreadLocal::new() }
    }

    /// `None` if a term is new, or the decision point declines.
    pub(super) fn decide(
        &self,
        manifest: Id,
        plan: &Plan,
        trapdoors: &Trapdoors,
        request: &Request,
    ) -> Option<Verdict> {
        let call: Call<'_> = self.direct.call(manifest)?;
        // All keys are made before any is looked up, which lets the cache misses overlap.
        let mut seeds: SmallVec<[(TermKey, &Slot); 16]> = SmallVec::new();
        plan.seeds(request, |slot, seed| seeds.push((slot.key(seed), slot)));
        let mut known =
            self.known.get_or(|| Known::with_weighter(CAPACITY, Count).into()).borrow_mut();
        let mut tokens: Lent<'_> = SmallVec::new();
        if lend(&known, &seeds, &mut tokens).is_some() {
            return call.decide(&tokens);
        }
        drop(tokens);

        for (seed, slot) in &seeds {
            if !known.contains_key(seed) {
                let token = |term: &TermKey| call.token(trapdoors.recall(term)?);
                known.insert(*seed, slot.terms(*seed).iter().map(token).collect::<Option<_>>()?);
            }
        }
        // They may have pushed each other out.
        let mut tokens: Lent<'_> = SmallVec::new();
        lend(&known, &seeds, &mut tokens)?;
        call.decide(&tokens)
    }
}

/// Adds the tokens of all `seeds`. After `None` they must not be used: a missing term could switch
/// off a Deny.
fn lend<'a>(known: &'a Known, seeds: &[(TermKey, &Slot)], tokens: &mut Lent<'a>) -> Option<()> {
    for (seed, _) in seeds {
        known.get(seed)?.iter().for_each(|token| tokens.push(token));
    }
    Some(())
}
