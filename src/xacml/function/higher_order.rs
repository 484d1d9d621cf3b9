//! Functions that apply another function across bags (section A.3.12).

use super::apply::Operand;
use super::signature::{Function, HigherOrder, Op, Type};
use crate::logic::{Failure, at_least};
use crate::xacml::limits;
use crate::xacml::value::Value;

impl HigherOrder {
    pub(super) const ALL: [Self; 7] = [
        Self::AnyOf,
        Self::AllOf,
        Self::AnyOfAny,
        Self::AllOfAny,
        Self::AnyOfAll,
        Self::AllOfAll,
        Self::Map,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::AnyOf => "any-of",
            Self::AllOf => "all-of",
            Self::AnyOfAny => "any-of-any",
            Self::AllOfAny => "all-of-any",
            Self::AnyOfAll => "any-of-all",
            Self::AllOfAll => "all-of-all",
            Self::Map => "map",
        }
    }

    pub(crate) fn check(self, inner: &Function, args: &[Type]) -> Result<(), String> {
        let name = self.name();
        let bags = args.iter().filter(|arg| arg.is_bag()).count();
        let (fits, needs) = match self {
            Self::AnyOf | Self::AllOf | Self::Map => {
                (bags == 1, "exactly one bag among its arguments")
            }
            Self::AnyOfAny => (!args.is_empty(), "at least one argument after the function"),
            Self::AllOfAny | Self::AnyOfAll | Self::AllOfAll => {
                (bags == 2 && args.len() == 2, "two bags")
            }
        };
        if !fits {
            return Err(format!("`{name}` needs {needs}"));
        }
        inner.check(&args.iter().map(|arg| Type::One(arg.data_type())).collect::<Vec<_>>())?;
        match (self, inner.returns) {
            (Self::Map, Type::One(_)) | (_, Type::BOOLEAN) => Ok(()),
            (_, other) => {
                Err(format!("`{name}` cannot use `{}`, which returns {other}", inner.name()))
            }
        }
    }

    pub(crate) fn apply(self, inner: &Function, args: &[Operand]) -> Result<Operand, Failure> {
        if let (Op::Equal, [a, b], Self::AnyOfAny | Self::AllOfAny) = (inner.op, args, self) {
            // The usual way to compare two attributes, in linear time.
            let (a, b) = (a.set(), b.set());
            return Ok(Operand::One(
                if self == Self::AnyOfAny { !a.is_disjoint(&b) } else { a.is_subset(&b) }.into(),
            ));
        }
        let tuples =
            args.iter().fold(1usize, |product, arg| product.saturating_mul(arg.values().len()));
        // The simple quantifiers may find their answer before the limit.
        if tuples > limits::APPLICATIONS
            && matches!(self, Self::Map | Self::AllOfAny | Self::AnyOfAll)
        {
            return Err(Failure::Processing);
        }
        let call = |values: &[&Value]| {
            inner.apply(values.iter().map(|value| Ok(Operand::One((*value).clone()))))
        };
        let each_tuple = (0..tuples.min(limits::APPLICATIONS)).map(|n| call(&tuple(args, n)));
        let truth = match (self, args) {
            (Self::Map, _) => return gather(each_tuple),
            (Self::AllOfAny, [a, b]) => all(a, |a| any(b, |b| call(&[a, b])?.truth())),
            // Not what the name suggests: each value of the second bag needs some value of the first.
            (Self::AnyOfAll, [a, b]) => all(b, |b| any(a, |a| call(&[a, b])?.truth())),
            (Self::AllOf | Self::AllOfAll, _) => {
                at_least(tuples, tuples, each_tuple.map(|result| result?.truth()))
            }
            _ => at_least(1, tuples, each_tuple.map(|result| result?.truth())),
        };
        truth.map(|truth| Operand::One(truth.into()))
    }
}

fn gather(results: impl Iterator<Item = Result<Operand, Failure>>) -> Result<Operand, Failure> {
    let (mut values, mut bytes) = (Vec::new(), 0);
    for result in results {
        values.extend_from_slice(result?.values());
        bytes += values.last().map_or(0, Value::size);
        if bytes > limits::MAPPED_BYTES {
            return Err(Failure::Processing);
        }
    }
    Ok(Operand::Bag(values.into()))
}

/// The n-th way to take one value from each argument, none of which is empty.
fn tuple(args: &[Operand], mut n: usize) -> Vec<&Value> {
    let picks = args.iter().map(Operand::values).map(|values| {
        let value = &values[n % values.len()];
        n /= values.len();
        value
    });
    picks.collect()
}

fn any(bag: &Operand, test: impl FnMut(&Value) -> Result<bool, Failure>) -> Result<bool, Failure> {
    at_least(1, bag.values().len(), bag.values().iter().map(test))
}

fn all(bag: &Operand, test: impl FnMut(&Value) -> Result<bool, Failure>) -> Result<bool, Failure> {
    at_least(bag.values().len(), bag.values().len(), bag.values().iter().map(test))
}
