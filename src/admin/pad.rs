//! Dummy leaves, which hide how many operands a gate has (the paper's "Revealing Policy Structure").
//!
//! The provider sees the whole circuit, so a dummy must stand where its value would count. An OR
//! gets inputs that never hold. An AND gets inputs that always hold, through terms that every request
//! carries. Each added input copies the shape of a real one, and goes in at a random place.

use super::circuit::{Circuit, Reach, Trigger};
use crate::scheme::Term;
use crate::terms::{COVER_TERMS, Stem};

const LEAST_CLASS: usize = 4;
/// A larger input is not copied, since copies of copies would grow with the square of its size.
const MAX_COPIED_LEAVES: usize = 256;

pub(super) fn pad(circuit: Circuit) -> Circuit {
    match circuit {
        Circuit::AtLeast(..) => fill(circuit),
        // A lone test is a conjunction of one.
        _ => fill(Circuit::AtLeast(1, vec![circuit])),
    }
}

fn class(count: usize) -> usize {
    count.next_power_of_two().max(LEAST_CLASS)
}

fn fill(circuit: Circuit) -> Circuit {
    match circuit {
        Circuit::Any { mut leaves, reach } => {
            leaves.resize(class(leaves.len()), None);
            Circuit::Any { leaves, reach }
        }
        Circuit::Not(inner) => Circuit::Not(fill(*inner).into()),
        Circuit::Guard { trigger, failure, then } => fill(*then).guarded(trigger, failure),
        Circuit::AtLeast(k, inputs) if inputs.is_empty() => Circuit::AtLeast(k, inputs),
        Circuit::AtLeast(k, inputs) => {
            let (holds, missing) = (k == inputs.len(), class(inputs.len()) - inputs.len());
            let real: Vec<Circuit> = inputs.into_iter().map(fill).collect();
            let plain = Circuit::Any { leaves: vec![None; LEAST_CLASS], reach: Reach::default() };
            let models: Vec<&Circuit> = real.iter().filter(|input| can_copy(input)).collect();
            let copy = || {
                forced(
                    rand::seq::IndexedRandom::choose(&models[..], &mut rand::rng())
                        .copied()
                        .unwrap_or(&plain),
                    holds,
                )
            };
            let dummies: Vec<Circuit> = std::iter::repeat_with(copy).take(missing).collect();
            Circuit::AtLeast(if holds { k + missing } else { k }, interleave(real, dummies))
        }
    }
}

/// Whether the circuit is small, and has no gate whose value is fixed by its shape.
fn can_copy(circuit: &Circuit) -> bool {
    let mut is_free = circuit.leaf_count() <= MAX_COPIED_LEAVES;
    circuit.walk(&mut |part| {
        is_free &= !matches!(part, Circuit::AtLeast(k, inputs) if !(1..=inputs.len()).contains(k))
    });
    is_free
}

/// A circuit of the shape of `model` that gives `truth` for every request.
fn forced(model: &Circuit, truth: bool) -> Circuit {
    match model {
        Circuit::Any { leaves, reach } => {
            let leaves = (0..leaves.len()).map(|i| (truth && i == 0).then(always)).collect();
            Circuit::Any {
                leaves,
                reach: Reach { rank: if truth { Reach::EVERY_REQUEST } else { 0 }, ..*reach },
            }
        }
        Circuit::AtLeast(k, inputs) => {
            Circuit::AtLeast(*k, inputs.iter().map(|input| forced(input, truth)).collect())
        }
        Circuit::Not(inner) => Circuit::Not(forced(inner, !truth).into()),
        Circuit::Guard { trigger, failure, then } => {
            let trigger = match trigger {
                Trigger::Present(_) => Trigger::Present(never()),
                Trigger::Absent { .. } => {
                    Trigger::Absent { term: always(), instead: [never(), never()] }
                }
            };
            forced(then, truth).guarded(trigger, *failure)
        }
    }
}

/// A uniformly random merge. Real inputs keep their order, which decides the status of an error.
fn interleave(real: Vec<Circuit>, dummies: Vec<Circuit>) -> Vec<Circuit> {
    let (mut real, mut dummies) = (real.into_iter(), dummies.into_iter());
    let next = || {
        let draw = rand::random_range(0..(real.len() + dummies.len()).max(1));
        if draw < real.len() { real.next() } else { dummies.next() }
    };
    std::iter::from_fn(next).collect()
}

fn always() -> Term {
    Stem::dummy().term(&rand::random_range(0..COVER_TERMS).to_be_bytes())
}

/// A term that no request has.
pub(super) fn never() -> Term {
    Stem::dummy().term(&rand::random::<[u8; 16]>())
}
