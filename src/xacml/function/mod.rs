//! The standard's functions: what each is called, what it takes, and what it does.

mod apply;
mod higher_order;
pub(crate) mod literal;
pub(crate) mod regex;
mod signature;
mod table;
#[cfg(test)]
mod tests;

pub(crate) use self::apply::Operand;
pub(crate) use self::signature::{Arithmetic, Comparison, Function, HigherOrder, Op, Type};
pub(crate) use self::table::{all, find, named, suggest};
