//! A root policy in memory, laid out so that a decision reads little of it.
//!
//! Among many policies a decision waits on memory more than it computes. So what a repeated one
//! needs stands apart from the sealed policy: eight bytes for each leaf, and the outline, which
//! policies of one form share if they are loaded together.

use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;
use smallvec::SmallVec;

use super::circuit::target_length;
use super::findings::Findings;
use crate::error::{Error, Result};
use crate::logic::{Algorithm, Effect};
use crate::prefetch::prefetch;
use crate::scheme::{Leaf, PackedLeaves, Remembered};
use crate::sealed::{Blob, Body, Duty, Gate, Id, LabelTable, Node, SealedPolicy, StoredRoot};

/// Its fields keep their order, so that the first three share cache lines.
#[repr(C)]
pub(super) struct Root {
    /// One for each of the sealed policy's nodes.
    pub(super) outlines: Arc<[Outline]>,
    pub(super) findings: Findings,
    /// For each leaf, node after node, the token that it has matched. No other can, since a token
    /// depends on its term alone. Those of a small policy are fetched along with the root.
    pub(super) matches: SmallVec<[Remembered; 32]>,
    /// One for each outline.
    pub(super) fillings: Box<[Filling]>,
    /// In the order of `matches`.
    pub(super) leaves: PackedLeaves,
    pub(super) anchored: bool,
    pub(super) vocabulary: Option<Box<[u8]>>,
}

impl Root {
    /// Asks for what a repeated decision reads, and is not in the root itself.
    pub(super) fn prefetch_parts(&self) {
        self.findings.prefetch();
        if self.matches.spilled() {
            prefetch(&self.matches[..]);
        }
    }

    /// As the store has it.
    pub(super) fn stored(&self) -> StoredRoot {
        let nodes = self.outlines.iter().zip(&self.fillings).map(|(outline, filling)| Node {
            salt: filling.salt,
            leaves: outline.leaves.clone().map(|i| self.leaves.get(i)).collect(),
            labels: filling.labels.clone(),
            gates: outline.gates.clone(),
            body: match &outline.form {
                Form::Rule(effect) => Body::Rule(*effect),
                Form::Combine(Family { algorithm, children, unanchored }) => Body::Combine {
                    algorithm: *algorithm,
                    children: children.to_vec(),
                    anchors: filling.anchors.as_deref().cloned().unwrap_or_default(),
                    unanchored: unanchored.to_vec(),
                },
            },
            duties: filling.duties.to_vec(),
        });
        StoredRoot {
            policy: SealedPolicy { nodes: nodes.collect(), anchored: self.anchored },
            vocabulary: self.vocabulary.clone().map(|bytes| Blob(bytes.into())),
        }
    }
}

/// The shape of a node.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Outline {
    pub(super) gates: Arc<[Gate]>,
    /// How many of the gates make the target.
    pub(super) target: usize,
    /// Its part of [`Root::matches`].
    pub(super) leaves: Range<usize>,
    pub(super) form: Form,
    pub(super) has_duties: bool,
}

#[derive(PartialEq, Eq, Hash)]
pub(super) enum Form {
    Rule(Effect),
    Combine(Family),
}

/// As in [`Body::Combine`].
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Family {
    pub(super) algorithm: Algorithm,
    pub(super) children: Box<[u32]>,
    pub(super) unanchored: Box<[u32]>,
}

/// What a node has that no other shares, but for its leaves.
pub(super) struct Filling {
    pub(super) salt: Id,
    pub(super) labels: LabelTable,
    pub(super) anchors: Option<Box<LabelTable>>,
    pub(super) duties: Box<[Duty]>,
}

/// Loads roots, and lets them share what they have in common.
#[derive(Default)]
pub(super) struct Loader {
    gates: HashSet<Arc<[Gate]>>,
    outlines: HashSet<Arc<[Outline]>>,
}

impl Loader {
    pub(super) fn load(&mut self, StoredRoot { policy, vocabulary }: StoredRoot) -> Result<Root> {
        policy.validate()?;
        let mut leaves = Vec::new();
        let mut outlines = Vec::with_capacity(policy.nodes.len());
        let mut fillings = Vec::with_capacity(policy.nodes.len());
        for node in policy.nodes {
            let (outline, filling) = self.take_apart(node, &mut leaves);
            outlines.push(outline);
            fillings.push(filling);
        }
        Ok(Root {
            outlines: share(&mut self.outlines, outlines.into()),
            findings: Findings::new(fillings.len()),
            matches: SmallVec::from_vec(leaves.iter().map(|_| Remembered::default()).collect()),
            fillings: fillings.into(),
            leaves: PackedLeaves::new(&leaves)
                .ok_or_else(|| Error::invalid("a policy's leaves differ in length"))?,
            anchored: policy.anchored,
            vocabulary: vocabulary.map(|blob| blob.0[..].into()),
        })
    }

    /// Moves the node's leaves to the end of `all`.
    fn take_apart(&mut self, node: Node<Leaf>, all: &mut Vec<Leaf>) -> (Outline, Filling) {
        let Node { salt, leaves, labels, gates, body, duties } = node;
        let first = all.len();
        all.extend(leaves);
        let (form, anchors) = match body {
            Body::Rule(effect) => (Form::Rule(effect), None),
            Body::Combine { algorithm, children, anchors, unanchored } => {
                let (children, unanchored) = (children.into(), unanchored.into());
                let anchors = (anchors.len() > 0).then(|| anchors.into());
                (Form::Combine(Family { algorithm, children, unanchored }), anchors)
            }
        };
        let outline = Outline {
            target: target_length(&gates),
            gates: share(&mut self.gates, gates),
            leaves: first..all.len(),
            form,
            has_duties: !duties.is_empty(),
        };
        (outline, Filling { salt, labels, anchors, duties: duties.into() })
    }
}

/// `value`, or an equal one that came before.
fn share<T: Eq + Hash>(seen: &mut HashSet<Arc<[T]>>, value: Arc<[T]>) -> Arc<[T]> {
    seen.get(&value).cloned().unwrap_or_else(|| {
        seen.insert(value.clone());
        value
    })
}
