//! From a request straight to its tokens, where the decision point is in this process.
//!
//! A term's first use goes the whole way, as a trapdoor. After that, looking the trapdoor up, sorting
//! it among the others and looking its token up would cost more than the decision does.

use smallvec::SmallVec;

use super::Trapdoors;
use crate::cache::Local;
use crate::provider::Direct;
use crate::scheme::Token;
use crate::sealed::{Id, Verdict};
use crate::terms::plan::{Plan, TermKey};
use crate::xacml::request::Request;

/// For each thread.
const CAPACITY: usize = 1 << 13;

pub(super) struct Shortcut {
    direct: Direct,
    tokens: Local<TermKey, Token>,
}

impl Shortcut {
    pub(super) fn new(direct: Direct) -> Self {
        Self { direct, tokens: Local::new(CAPACITY) }
    }

    /// `None` if a term is new, or the decision point declines.
    pub(super) fn decide(
        &self,
        manifest: Id,
        plan: &Plan,
        trapdoors: &Trapdoors,
        request: &Request,
    ) -> Option<Verdict> {
        let call = self.direct.call(manifest)?;
        let mut known = self.tokens.borrow();
        let (mut tokens, mut is_whole) = (SmallVec::<[Token; 24]>::new(), true);
        plan.encode(request, |slot, value| {
            match known.get_or(&slot.key(value), |key| call.token(trapdoors.recall(key)?)) {
                Some(token) => tokens.push(token),
                None => is_whole = false,
            }
        });
        // A missing term could switch off a Deny.
        if is_whole { call.decide(&tokens) } else { None }
    }
}
