//! First-order functions, applied to evaluated arguments.

use foldhash::{HashSet, HashSetExt};
use num_bigint::BigInt;
use num_traits::{FromPrimitive, Signed, ToPrimitive, Zero};
use smallvec::SmallVec;

use super::regex;
use super::signature::{Arithmetic, Function, Op};
use crate::logic::{Failure, at_least};
use crate::xacml::limits;
use crate::xacml::request::Values;
use crate::xacml::value::temporal::{DAY, Moment};
use crate::xacml::value::{Canonical, DataType, Datum, Value, fold_case, is_uri, names, trim};

/// What an expression evaluates to.
#[derive(Clone, Debug)]
pub(crate) enum Operand {
    One(Value),
    Bag(Values),
}

impl Operand {
    pub(crate) fn values(&self) -> &[Value] {
        match self {
            Self::One(value) => std::slice::from_ref(value),
            Self::Bag(values) => values,
        }
    }

    pub(crate) fn truth(&self) -> Result<bool, Failure> {
        if let Self::One(Value(Datum::Boolean(truth))) = self {
            Ok(*truth)
        } else {
            Err(Failure::Processing)
        }
    }

    pub(super) fn set(&self) -> HashSet<Canonical<'_>> {
        self.values().iter().map(Value::canonical).collect()
    }
}

impl Function {
    /// Applies the function to arguments that passed [`check`](Self::check), evaluating only those
    /// that it needs.
    pub(crate) fn apply(
        &self,
        mut args: impl ExactSizeIterator<Item = Result<Operand, Failure>>,
    ) -> Result<Operand, Failure> {
        let k = match self.op {
            Op::And => args.len(),
            Op::Or => 1,
            Op::NOf => {
                let first = args.next().ok_or(Failure::Processing)??;
                let k = first
                    .values()
                    .first()
                    .and_then(Value::as_i64)
                    .and_then(|k| usize::try_from(k).ok());
                k.filter(|k| *k <= args.len()).ok_or(Failure::Processing)?
            }
            _ => {
                let mut operands = SmallVec::<[Operand; 2]>::new();
                args.try_for_each(|arg| arg.map(|operand| operands.push(operand)))?;
                return self.apply_strictly(&operands);
            }
        };
        at_least(k, args.len(), args.map(|arg| arg?.truth()))
            .map(|truth| Operand::One(truth.into()))
    }

    fn apply_strictly(&self, args: &[Operand]) -> Result<Operand, Failure> {
        let all = || args.iter().flat_map(Operand::values);
        let value: Value = match (self.op, args) {
            (Op::Bag, _) => return Ok(Operand::Bag(all().cloned().collect())),
            (Op::Union, _) => return Ok(distinct(all())),
            (Op::Intersection, [a, b]) => {
                let b = b.set();
                return Ok(distinct(
                    a.values().iter().filter(|value| b.contains(&value.canonical())),
                ));
            }
            (Op::OneAndOnly, [bag]) if bag.values().len() == 1 => bag.values()[0].clone(),
            (Op::BagSize, [bag]) => bag.values().len().into(),
            (Op::IsIn, [Operand::One(value), bag]) => bag.values().contains(value).into(),
            (Op::AtLeastOneMemberOf, [a, b]) => (!a.set().is_disjoint(&b.set())).into(),
            (Op::Subset, [a, b]) => a.set().is_subset(&b.set()).into(),
            (Op::SetEquals, [a, b]) => (a.set() == b.set()).into(),
            (Op::FromString, [Operand::One(Value(Datum::String(text)))]) => {
                Value::parse_as(self.returns.data_type(), text.given())
                    .map_err(|_| Failure::Syntax)?
            }
            (_, [Operand::One(a), Operand::One(b)]) => {
                self.apply_to_values(&[a, b]).ok_or(Failure::Processing)?
            }
            _ => self.apply_to_values(&all().collect::<Vec<_>>()).ok_or(Failure::Processing)?,
        };
        Ok(Operand::One(value))
    }

    /// `None` is a processing error.
    fn apply_to_values(&self, args: &[&Value]) -> Option<Value> {
        Some(match (self.op, args) {
            (Op::Not, [a]) => (!a.as_bool()?).into(),
            (Op::Equal, [a, b]) => (a == b).into(),
            (Op::Compare(comparison), [a, b]) => {
                a.compare(b).is_some_and(|order| comparison.holds(order)).into()
            }
            (
                Op::TimeInRange,
                [Value(Datum::Time(time)), Value(Datum::Time(from)), Value(Datum::Time(to))],
            ) => time_in_range(*time, *from, *to).into(),
            (Op::Arithmetic(op), [first, rest @ ..]) => {
                rest.iter().try_fold((*first).clone(), |a, b| arithmetic(op, &a, b))?
            }
            (Op::Abs, [Value(Datum::Integer(a))]) => Value(Datum::Integer(a.abs())),
            (Op::Abs, [a]) => a.as_f64()?.abs().into(),
            (Op::Round, [a]) => a.as_f64()?.round_ties_even().into(),
            (Op::Floor, [a]) => a.as_f64()?.floor().into(),
            (Op::ToInteger, [a]) => Value(Datum::Integer(BigInt::from_f64(a.as_f64()?.trunc())?)),
            (Op::ToDouble, [Value(Datum::Integer(a))]) => {
                a.to_f64().filter(|a| a.is_finite())?.into()
            }
            (Op::Shift(sign), [moment, duration]) => Value(shift(&moment.0, &duration.0, sign)?),
            (Op::ToString, [a]) => a.to_canonical_string().into(),
            (Op::X500Match, [Value(Datum::X500Name(a)), Value(Datum::X500Name(b))]) => {
                a.is_suffix_of(b).into()
            }
            (Op::Substring, [text, begin, end]) => {
                let part = substring(text.normal()?, begin.as_i64()?, end.as_i64()?)?;
                stays_a_uri(text, part).then(|| part.into())?
            }
            (Op::NormalizeSpace, [a]) => trim(a.as_str()?).into(),
            (Op::Concatenate, _) => concatenate(args)?,
            _ => self
                .apply_to_text(&args.iter().map(|arg| arg.normal()).collect::<Option<Vec<_>>>()?)?,
        })
    }

    fn apply_to_text(&self, args: &[&str]) -> Option<Value> {
        Some(match (self.op, args) {
            (Op::EqualIgnoreCase, [a, b]) => (fold_case(a) == fold_case(b)).into(),
            (Op::LowerCase, [a]) => a.to_lowercase().into(),
            (Op::StartsWith, [part, whole]) => whole.starts_with(part).into(),
            (Op::EndsWith, [part, whole]) => whole.ends_with(part).into(),
            (Op::Contains, [part, whole]) => whole.contains(part).into(),
            (Op::RegexMatch, [pattern, text]) => regex::is_match(pattern, text).ok()?.into(),
            (Op::MailboxMatch, [pattern, mailbox]) => {
                names::mailbox_matches(pattern, mailbox).into()
            }
            _ => return None,
        })
    }
}

/// The result has the type of the first argument.
fn concatenate(args: &[&Value]) -> Option<Value> {
    let parts: Vec<&str> = args.iter().map(|arg| arg.as_str()).collect::<Option<_>>()?;
    let fits = parts.iter().map(|part| part.len()).sum::<usize>() <= limits::VALUE_BYTES;
    let (first, whole) = (args.first()?, fits.then(|| parts.concat())?);
    Value::parse_loosely(first.kind(), &whole).ok().filter(|_| stays_a_uri(first, &whole))
}

/// What is made of a valid URI must be one. A decoded path from the layer may be none to begin with.
fn stays_a_uri(source: &Value, result: &str) -> bool {
    source.kind() != DataType::AnyUri || is_uri(result) || !source.as_str().is_some_and(is_uri)
}

fn distinct<'a>(values: impl Iterator<Item = &'a Value>) -> Operand {
    let mut seen = HashSet::new();
    Operand::Bag(values.filter(|value| seen.insert(value.canonical())).cloned().collect())
}

fn arithmetic(op: Arithmetic, a: &Value, b: &Value) -> Option<Value> {
    if let (Datum::Integer(a), Datum::Integer(b)) = (&a.0, &b.0) {
        let result = match op {
            Arithmetic::Add => a + b,
            Arithmetic::Subtract => a - b,
            Arithmetic::Multiply => a * b,
            _ if b.is_zero() => return None,
            Arithmetic::Divide => a / b,
            Arithmetic::Mod => a % b,
        };
        // Room for the product of two numbers of the greatest length.
        return (result.bits() <= 8 * limits::NUMBER_DIGITS as u64)
            .then_some(Value(Datum::Integer(result)));
    }
    let (a, b) = (a.as_f64()?, b.as_f64()?);
    Some(Value::from(match op {
        Arithmetic::Add => a + b,
        Arithmetic::Subtract => a - b,
        Arithmetic::Multiply => a * b,
        Arithmetic::Divide if b != 0.0 => a / b,
        Arithmetic::Divide | Arithmetic::Mod => return None,
    }))
}

fn shift(moment: &Datum, duration: &Datum, sign: i8) -> Option<Datum> {
    let shifted = |moment: &Moment| match duration {
        Datum::DayTimeDuration(length) => moment.add(length.0 * i128::from(sign)),
        Datum::YearMonthDuration(months) => moment.add_months(months * i64::from(sign)),
        _ => None,
    };
    match moment {
        Datum::Date(moment) => shifted(moment).map(Datum::Date),
        Datum::DateTime(moment) => shifted(moment).map(Datum::DateTime),
        _ => None,
    }
}

/// Both ends count, the range may wrap midnight, and an end without a zone takes that of `time`.
fn time_in_range(time: Moment, from: Moment, to: Moment) -> bool {
    let [from, to] = [from, to].map(|end| Moment { zone: end.zone.or(time.zone), ..end }.instant());
    (time.instant() - from).rem_euclid(DAY) <= (to - from).rem_euclid(DAY)
}

/// Positions count characters from zero, and an end of -1 is the end of the text.
fn substring(text: &str, begin: i64, end: i64) -> Option<&str> {
    let offset = |position: i64| {
        text.char_indices().map(|(i, _)| i).chain([text.len()]).nth(position.try_into().ok()?)
    };
    text.get(offset(begin)?..if end == -1 { text.len() } else { offset(end)? })
}
