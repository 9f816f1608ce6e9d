//! The functions that take values and give one: CEL's standard ones, and those of its extensions.
//!
//! A call is charged for reading its arguments. A function that looks into a list, or whose result
//! may be much larger than its arguments, charges the rest itself.

mod arithmetic;
mod conversions;
mod format;
mod lists;
mod math;
mod optionals;
mod strings;
mod time;

use std::ops::RangeInclusive;

pub(super) use self::arithmetic::Arithmetic;
pub(super) use self::lists::sort_by_key;
pub(super) use self::time::duration_text;
use super::budget::{Budget, Exhausted};
use super::value::Value;
use super::{Fault, excerpt};
use crate::error::Invalid;

const CALL_STEPS: usize = 8;
/// `||` and `exists` go on after an error, so a loop may put many into words.
const ERROR_STEPS: usize = 8;
/// How many arguments an error names the types of.
const TYPES_SHOWN: usize = 4;

static TABLES: [&[Function]; 7] = [
    arithmetic::FUNCTIONS,
    conversions::FUNCTIONS,
    lists::FUNCTIONS,
    math::FUNCTIONS,
    optionals::FUNCTIONS,
    strings::FUNCTIONS,
    time::FUNCTIONS,
];

type Answer<'a> = Result<Value<'a>, Problem>;
type Run = for<'a> fn(&[Value<'a>], &mut Budget) -> Answer<'a>;

pub(super) struct Function {
    pub(super) name: &'static str,
    is_method: bool,
    /// How many arguments it takes, counting the receiver of a method.
    pub(super) arity: RangeInclusive<usize>,
    pub(super) may_give_bool: bool,
    run: Run,
}

const fn function(name: &'static str, arity: RangeInclusive<usize>, run: Run) -> Function {
    Function { name, is_method: false, arity, may_give_bool: false, run }
}

const fn method(name: &'static str, arity: RangeInclusive<usize>, run: Run) -> Function {
    Function { is_method: true, ..function(name, arity, run) }
}

impl Function {
    /// Marks a function that can be the whole of a filter.
    const fn giving_bool(self) -> Self {
        Self { may_give_bool: true, ..self }
    }

    pub(super) fn all() -> impl Iterator<Item = &'static Self> {
        TABLES.into_iter().flatten()
    }

    pub(super) fn find(
        name: &str,
        is_method: bool,
        arity: usize,
    ) -> Result<&'static Self, Invalid> {
        let fits = |it: &&Self| it.is_method == is_method && it.arity.contains(&arity);
        Self::all().filter(|it| it.name == name).find(fits).ok_or_else(|| {
            Invalid::new(format!(
                "calls `{}`, which is unknown or takes other arguments; use CEL's standard \
                 functions, such as size(x), x.startsWith(y) or x.exists(item, test)",
                excerpt(name, 64)
            ))
        })
    }

    pub(super) fn call<'a>(
        &self,
        args: &[Value<'a>],
        budget: &mut Budget,
    ) -> Result<Value<'a>, Fault> {
        // Text is read once, and most functions make a copy of about its size.
        budget.charge(CALL_STEPS + 2 * args.iter().map(Value::weight).sum::<usize>())?;
        (self.run)(args, budget).map_err(|problem| problem.explain(self.name, args, budget))
    }
}

/// Why a function has no result.
pub(super) enum Problem {
    /// It is not defined for arguments of these types.
    Types,
    Overflow,
    /// What is wrong with a value, to follow the function's name in a sentence.
    Value(&'static str),
    Exhausted,
}

impl From<Exhausted> for Problem {
    fn from(_: Exhausted) -> Self {
        Self::Exhausted
    }
}

impl Problem {
    /// Names the types of the arguments and not their values, which may be large or private.
    pub(super) fn explain(self, name: &str, args: &[Value<'_>], budget: &mut Budget) -> Fault {
        let problem = match (self, budget.charge(ERROR_STEPS)) {
            (Self::Exhausted, _) | (_, Err(Exhausted)) => return Fault::TooCostly,
            (Self::Types, _) => "is not defined",
            (Self::Overflow, _) => "overflows",
            (Self::Value(problem), _) => problem,
        };
        let types: Vec<_> = args.iter().take(TYPES_SHOWN).map(Value::type_name).collect();
        Fault::Failed(format!("`{}` on {} {problem}", name.trim_matches('_'), types.join(" and ")))
    }
}

const OUT_OF_RANGE: Problem = Problem::Value("got an index that is out of range");

fn index(given: i64) -> Result<usize, Problem> {
    usize::try_from(given).map_err(|_| OUT_OF_RANGE)
}
