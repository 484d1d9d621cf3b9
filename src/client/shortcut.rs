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
use crate::terms::plan::{Plan, TermKey};
use crate::xacml::request::Request;

/// How many tokens each thread keeps.
const CAPACITY: u64 = 1 << 14;

/// The tokens of one seed.
type Tokens = SmallVec<[Token; 1]>;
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
        let mut keys: SmallVec<[TermKey; 16]> = SmallVec::new();
        plan.seeds(request, |slot, seed| keys.push(slot.key(seed)));
        let new = || Known::with_weighter(CAPACITY, Count).into();
        let mut known = self.known.get_or(new).borrow_mut();
        if let Some(verdict) = with_tokens(&known, &keys, |tokens| call.decide(tokens)) {
            return verdict;
        }
        plan.seeds(request, |slot, seed| {
            _ = known.get_or_insert_with(&slot.key(seed), || {
                let mut terms: SmallVec<[TermKey; 1]> = SmallVec::new();
                slot.fields(seed, |field| terms.push(slot.key(field)));
                let token = |term: &TermKey| call.token(trapdoors.recall(term)?);
                terms.iter().map(token).collect::<Option<Tokens>>().ok_or(())
            });
        });
        with_tokens(&known, &keys, |tokens| call.decide(tokens))?
    }
}

/// Lends `read` the tokens of all `keys`, or does not call it: a missing term could switch off a Deny.
fn with_tokens<T>(known: &Known, keys: &[TermKey], read: impl FnOnce(&[&Token]) -> T) -> Option<T> {
    let mut tokens: SmallVec<[&Token; 32]> = SmallVec::new();
    for key in keys {
        known.get(key)?.iter().for_each(|token| tokens.push(token));
    }
    Some(read(&tokens))
}
