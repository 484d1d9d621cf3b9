//! Runs a node's gates: the paper's **PE-Condition-Evaluation**.

use std::hint::cold_path;
use std::ops::Range;

use smallvec::SmallVec;

use crate::logic::{Failure, at_least};
use crate::scheme::{Fingerprint, Remembered, Token};
use crate::sealed::Gate;

pub(super) type Truth = Result<bool, Failure>;

/// The fingerprints of a request's tokens, in an open-addressed table that is at most half full.
/// They are hashes already, and a usual request's fit on the stack.
pub(super) struct Present(SmallVec<[Option<Fingerprint>; 64]>);

impl Default for Present {
    #[inline]
    fn default() -> Self {
        Self(SmallVec::from_buf([None; 64]))
    }
}

impl Present {
    /// Fills an empty table where it stands, since it is large to move.
    #[inline]
    pub(super) fn fill(&mut self, tokens: &[&Token]) {
        if 2 * tokens.len() > self.0.len() {
            cold_path();
            self.0.resize((2 * tokens.len()).next_power_of_two(), None);
        }
        let slots = &mut self.0[..];
        for token in tokens {
            slots[place(slots, token.fingerprint)] = Some(token.fingerprint);
        }
    }

    /// Whether one of the request's tokens matches one of `leaves`. `None` if that depends on a leaf
    /// whose token is not known.
    #[inline]
    pub(super) fn any(&self, leaves: &[Remembered]) -> Option<bool> {
        let (slots, mut otherwise) = (&self.0[..], Some(false));
        for leaf in leaves {
            match leaf.get() {
                Some(token) if slots[place(slots, token)].is_some() => return Some(true),
                Some(_) => {}
                None => otherwise = None,
            }
        }
        otherwise
    }
}

/// Where `token` is, or else the empty slot where it belongs.
#[inline]
fn place(slots: &[Option<Fingerprint>], token: Fingerprint) -> usize {
    let mask = slots.len() - 1;
    let mut place = token.get() as usize & mask;
    while slots[place].unwrap_or(token) != token {
        cold_path();
        place = (place + 1) & mask;
    }
    place
}

/// How many of a node's validated `gates` make its target, which stays at the bottom of the stack.
pub(super) fn target_length(gates: &[Gate]) -> usize {
    let (mut height, mut length) = (0, 0);
    for (gate, count) in gates.iter().zip(1..) {
        height = height + 1 - gate.inputs();
        length = if height == 1 { count } else { length };
    }
    length
}

/// Room for [running](run) `gates`.
#[inline]
pub(super) fn stack(gates: &[Gate]) -> SmallVec<[Truth; 32]> {
    match gates.len() {
        ..=32 => SmallVec::from_buf([Ok(false); 32]),
        length => {
            cold_path();
            SmallVec::from_elem(Ok(false), length)
        }
    }
}

/// What validated `gates` leave on the stack; or only the target, which the first `target` of them
/// make, if that is false. `any` says whether one of some leaves matches, and stops the run by
/// giving `None`.
#[inline(always)]
pub(super) fn run<'s>(
    gates: &[Gate],
    target: usize,
    stack: &'s mut [Truth],
    mut any: impl FnMut(Range<usize>) -> Option<bool>,
) -> Option<&'s [Truth]> {
    let (mut top, mut next) = (0, 0);
    for (done, gate) in gates.iter().enumerate() {
        if done == target && stack[0] == Ok(false) {
            break;
        }
        let (inputs, truth) = match *gate {
            Gate::Any(n) => {
                next += n as usize;
                (0, Ok(any(next - n as usize..next)?))
            }
            Gate::AtLeast { k, n } => {
                let n = n as usize;
                (n, at_least(k as usize, n, stack[top - n..top].iter().copied()))
            }
            Gate::Not => (1, stack[top - 1].map(|truth| !truth)),
            Gate::Guard(_) if stack[top - 2] == Ok(false) => (2, stack[top - 1]),
            Gate::Guard(failure) => (2, Err(failure)),
        };
        stack[top - inputs] = truth;
        top = top - inputs + 1;
    }
    Some(&stack[..top])
}
