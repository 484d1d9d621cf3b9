//! Runs a node's gates: the paper's **PE-Condition-Evaluation**.

use smallvec::SmallVec;

use super::root::Match;
use crate::scheme::{Fingerprint, Token};
use crate::sealed::{Failure, Gate, at_least};

/// Up to so many fingerprints are quicker compared all at once than searched.
const FEW: usize = 32;

pub(super) type Truth = Result<bool, Failure>;
pub(super) type Stack = SmallVec<[Truth; 16]>;

/// The fingerprints of a request's tokens.
pub(super) struct Present(SmallVec<[Fingerprint; FEW]>);

impl Present {
    pub(super) fn new(tokens: &[Token]) -> Self {
        let mut all: SmallVec<_> = tokens.iter().map(|token| token.fingerprint).collect();
        if all.len() > FEW {
            all.sort_unstable();
        }
        Self(all)
    }

    /// Whether one of the request's tokens matches one of `leaves`. `None` if that depends on a leaf
    /// whose token is not known.
    pub(super) fn any(&self, leaves: &[Match]) -> Option<bool> {
        let (mut any, mut all_known) = (false, true);
        for leaf in leaves {
            match leaf.get() {
                Some(token) => any |= self.contains(token),
                None => all_known = false,
            }
        }
        (any || all_known).then_some(any)
    }

    fn contains(&self, token: Fingerprint) -> bool {
        if self.0.len() > FEW {
            return self.0.binary_search(&token).is_ok();
        }
        self.0.iter().fold(false, |found, other| found | (*other == token))
    }
}

/// What validated `gates` leave on the stack. `any` says whether one of some leaves matches, and
/// stops the run by giving `None`.
pub(super) fn run(
    gates: &[Gate],
    mut any: impl FnMut(std::ops::Range<usize>) -> Option<bool>,
) -> Option<Stack> {
    let (mut stack, mut next) = (Stack::new(), 0);
    for gate in gates {
        let truth: Truth = match *gate {
            Gate::Any(n) => {
                next += n as usize;
                Ok(any(next - n as usize..next)?)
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
