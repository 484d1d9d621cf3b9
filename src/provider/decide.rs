//! The decision: tokens and a snapshot in, a verdict out. It does no I/O.
//!
//! Finding the roots and evaluating their targets is the paper's **PE-SAT-Search**; evaluating a
//! rule's gates is its **PE-Condition-Evaluation**.

use std::sync::atomic::Ordering;

use smallvec::SmallVec;

use super::combine::{Effects, Tally, Value, settles};
use super::snapshot::{Root, Snapshot};
use crate::scheme::{Leaf, Scheme, Token};
use crate::sealed::{
    Algorithm, Body, Duty, Effect, Failure, Filed, Fired, Gate, Id, LabelTable, Node, Outcome,
    Purpose, Verdict, at_least,
};

/// How much work a decision may do on an async worker thread, in rough nanoseconds.
pub(super) const INLINE_BUDGET: usize = 300_000;
const LABEL_COST: usize = 20;
const LEAF_COST: usize = 2;
const VISIT_COST: usize = 100;
const MATCH_COST: usize = 8000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Search {
    Indexed,
    /// As in the paper: every policy is visited, and every leaf tested against every token.
    Linear,
}

pub(super) struct Decided {
    pub(super) verdict: Verdict,
    /// The roots that gave the outcome.
    pub(super) policies: SmallVec<[Id; 2]>,
}

/// `None` if it would take more than `budget`.
pub(super) fn decide(
    snapshot: &Snapshot,
    tokens: &[Token],
    search: Search,
    budget: usize,
) -> Option<Decided> {
    let mut run = Run { scheme: &snapshot.scheme, tokens, search, budget, fired: Vec::new() };
    let mut ids: SmallVec<[Id; 4]> = SmallVec::new();
    match search {
        Search::Linear => ids.extend(snapshot.roots.keys().copied()),
        Search::Indexed => {
            run.spend(snapshot.unanchored.len() * LABEL_COST)?;
            ids.extend(snapshot.unanchored.iter().copied());
            for segment in &snapshot.segments {
                run.probe(&segment.anchors, Purpose::Anchor, segment.salt, |filed, _| {
                    ids.push(segment.members[filed.position as usize])
                })?;
            }
        }
    }
    ids.sort_unstable();
    ids.dedup();

    // Roots have no order, so all are evaluated, and the least failure is the one reported.
    let mut results: SmallVec<[(Id, Value); 2]> = SmallVec::new();
    for (id, root) in ids.into_iter().filter_map(|id| Some((id, snapshot.roots.get(&id)?))) {
        results.push((id, run.node(id, root, root.nodes.last()?)?));
    }
    let mut tally = Tally::default();
    results.iter().for_each(|(_, value)| tally.add(*value));
    let outcome = match tally.overrides(Effect::Deny) {
        Value::Decided(effect) => Outcome::Decided(effect),
        Value::NotApplicable => Outcome::NotApplicable,
        Value::Indeterminate(_, first) => Outcome::Indeterminate(
            results.iter().filter_map(|(_, value)| value.failure()).fold(first, Ord::min),
        ),
    };
    let gave = |value: &Value| match outcome {
        Outcome::Decided(effect) => *value == Value::Decided(effect),
        Outcome::NotApplicable => false,
        Outcome::Indeterminate(_) => value.failure().is_some(),
    };
    let duties =
        run.fired.into_iter().filter(|(.., duty)| outcome == Outcome::Decided(duty.effect));
    let duties = duties.map(|(policy, salt, duty)| Fired {
        policy,
        salt,
        mandatory: duty.mandatory,
        blob: duty.blob.clone(),
    });
    Some(Decided {
        verdict: Verdict { outcome, revision: snapshot.head.revision, duties: duties.collect() },
        policies: results.iter().filter(|(_, value)| gave(value)).map(|(id, _)| *id).collect(),
    })
}

type Truth = Result<bool, Failure>;

/// One decision in progress. Its methods return `None` when the budget runs out. Every index that
/// they use was checked by `SealedPolicy::validate`.
struct Run<'a> {
    scheme: &'a Scheme,
    tokens: &'a [Token],
    search: Search,
    budget: usize,
    /// The duties of the nodes that have decided, each with its root and its node's salt.
    fired: Vec<(Id, Id, &'a Duty)>,
}

impl<'a> Run<'a> {
    fn spend(&mut self, cost: usize) -> Option<()> {
        self.budget = self.budget.checked_sub(cost)?;
        Some(())
    }

    fn probe(
        &mut self,
        table: &'a LabelTable,
        purpose: Purpose,
        salt: Id,
        mut hit: impl FnMut(&'a Filed, &'a Token),
    ) -> Option<()> {
        if table.len() == 0 {
            return Some(());
        }
        self.spend(self.tokens.len() * LABEL_COST)?;
        table.find(self.tokens, purpose, salt, |filed, token| {
            self.spend(LABEL_COST).map(|()| hit(filed, token))
        })
    }

    fn node(&mut self, id: Id, root: &'a Root, node: &'a Node<Leaf>) -> Option<Value> {
        let (outputs, start) = (self.circuit(node)?, self.fired.len());
        let mut value = match (outputs[0], &node.body) {
            (Ok(false), _) => Value::NotApplicable,
            (target, Body::Rule(effect)) => match target.and(outputs[1]) {
                Ok(true) => Value::Decided(*effect),
                Ok(false) => Value::NotApplicable,
                Err(failure) => Value::Indeterminate(Effects::of(*effect), failure),
            },
            (target, Body::Combine { algorithm, children, anchors, unanchored }) => {
                let positions = self.applicable(node.salt, children.len(), anchors, unanchored)?;
                let children =
                    positions.iter().map(|position| &root.nodes[children[*position] as usize]);
                match (target, self.combine(id, root, *algorithm, children)?) {
                    (Err(failure), Value::Decided(effect)) => {
                        Value::Indeterminate(Effects::of(effect), failure)
                    }
                    (Err(failure), Value::Indeterminate(effects, _)) => {
                        Value::Indeterminate(effects, failure)
                    }
                    (_, combined) => combined,
                }
            }
        };
        for (duty, guard) in node.duties.iter().zip(&outputs[outputs.len() - node.duties.len()..]) {
            match guard {
                _ if value != Value::Decided(duty.effect) => {}
                Ok(_) => self.fired.push((id, node.salt, duty)),
                Err(failure) => value = Value::Indeterminate(Effects::of(duty.effect), *failure),
            }
        }
        // Only duties that agree with every node above them reach the client.
        if self.fired.len() > start {
            self.fired
                .extract_if(start.., |(.., duty)| value != Value::Decided(duty.effect))
                .for_each(drop);
        }
        Some(value)
    }

    /// The positions of the children that may be anything but NotApplicable, in document order.
    fn applicable(
        &mut self,
        salt: Id,
        count: usize,
        anchors: &'a LabelTable,
        unanchored: &[u32],
    ) -> Option<SmallVec<[usize; 4]>> {
        if self.search == Search::Linear {
            return Some((0..count).collect());
        }
        self.spend(unanchored.len() * LABEL_COST)?;
        let mut positions: SmallVec<[usize; 4]> =
            unanchored.iter().map(|position| *position as usize).collect();
        self.probe(anchors, Purpose::Anchor, salt, |filed, _| {
            positions.push(filed.position as usize)
        })?;
        positions.sort_unstable();
        positions.dedup();
        Some(positions)
    }

    fn combine(
        &mut self,
        id: Id,
        root: &'a Root,
        algorithm: Algorithm,
        children: impl Iterator<Item = &'a Node<Leaf>> + Clone,
    ) -> Option<Value> {
        if algorithm == Algorithm::OnlyOneApplicable {
            let mut matching = 0;
            for child in children.clone() {
                match self.circuit(child)?[0] {
                    Ok(true) if matching > 0 => {
                        return Some(Value::Indeterminate(Effects::BOTH, Failure::Processing));
                    }
                    Ok(matches) => matching += usize::from(matches),
                    Err(failure) => return Some(Value::Indeterminate(Effects::BOTH, failure)),
                }
            }
        }
        let mut tally = Tally::default();
        for child in children {
            let value = self.node(id, root, child)?;
            if let Some(settled) = settles(algorithm, value) {
                return Some(settled);
            }
            tally.add(value);
        }
        Some(tally.conclude(algorithm))
    }

    /// Runs a node's gates, and returns what they leave on the stack.
    fn circuit(&mut self, node: &'a Node<Leaf>) -> Option<SmallVec<[Truth; 16]>> {
        self.spend(VISIT_COST + (node.leaves.len() + node.gates.len()) * LEAF_COST)?;
        let matched = self.match_leaves(node)?;
        let (mut stack, mut next) = (SmallVec::<[Truth; 16]>::new(), 0);
        for gate in &node.gates {
            let truth = match *gate {
                Gate::Any(n) => {
                    next += n as usize;
                    Ok(matched[next - n as usize..next].iter().any(|matched| *matched))
                }
                Gate::AtLeast { k, n } => {
                    let first = stack.len() - n as usize;
                    let truth = at_least(k as usize, n as usize, stack[first..].iter().copied());
                    stack.truncate(first);
                    truth
                }
                Gate::Not => stack.pop()?.map(|truth| !truth),
                Gate::Guard(failure) => {
                    let (value, trigger) = (stack.pop()?, stack.pop()?);
                    if trigger == Ok(false) { value } else { Err(failure) }
                }
            };
            stack.push(truth);
        }
        Some(stack)
    }

    /// Which of a node's leaves some token matches. A label only finds a leaf: the paper's equation
    /// says that it matches, and the leaf remembers the token for which it did.
    fn match_leaves(&mut self, node: &'a Node<Leaf>) -> Option<SmallVec<[bool; 64]>> {
        if self.search == Search::Linear {
            self.spend(node.leaves.len() * self.tokens.len() * MATCH_COST)?;
            let matches =
                |leaf: &Leaf| self.tokens.iter().any(|token| self.scheme.matches(leaf, token));
            return Some(node.leaves.iter().map(matches).collect());
        }
        let (mut matched, mut untested) =
            (SmallVec::from_elem(false, node.leaves.len()), Vec::new());
        self.probe(&node.labels, Purpose::Leaf, node.salt, |filed, token| {
            match filed.matched_by.load(Ordering::Relaxed) == token.fingerprint {
                true => matched[filed.position as usize] = true,
                false => untested.push((filed, token)),
            }
        })?;
        for (Filed { position, matched_by }, token) in untested {
            self.spend(MATCH_COST)?;
            if self.scheme.matches(&node.leaves[*position as usize], token) {
                matched_by.store(token.fingerprint, Ordering::Relaxed);
                matched[*position as usize] = true;
            }
        }
        Some(matched)
    }
}
