//! Calls into the `cel` crate's standard library, on single values only.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};

use cel::common::ast::{CallExpr, Expr, operators as op};
use cel::{Context, Env, ExecutionError, IdedExpr};

use super::value::Value;
use super::{Fault, excerpt};
use crate::error::Invalid;

static STANDARD: LazyLock<Arc<Env>> = LazyLock::new(|| Arc::new(Env::stdlib()));

const PARAMETERS: [&str; 2] = ["a", "b"];
const ARITHMETIC: [&str; 5] = [op::ADD, op::SUBSTRACT, op::MULTIPLY, op::DIVIDE, op::MODULO];
const CONVERSIONS: [&str; 9] =
    [op::NEGATE, "bool", "bytes", "double", "duration", "int", "string", "timestamp", "uint"];
const TIME_METHODS: [&str; 10] = [
    "getDate",
    "getDayOfMonth",
    "getDayOfWeek",
    "getDayOfYear",
    "getFullYear",
    "getHours",
    "getMilliseconds",
    "getMinutes",
    "getMonth",
    "getSeconds",
];

/// One function applied to [`PARAMETERS`].
pub(super) struct Call {
    name: &'static str,
    tree: Box<IdedExpr>,
}

impl Call {
    /// `arity` counts a method's receiver.
    pub(super) fn find(name: &str, method: bool, arity: usize) -> Result<Self, Invalid> {
        let known: &[&'static str] = match (method, arity) {
            (false, 1) => &CONVERSIONS,
            (false, 2) => &ARITHMETIC,
            (true, 1 | 2) => &TIME_METHODS,
            _ => &[],
        };
        let Some(&name) = known.iter().find(|known| **known == name) else {
            return Err(Invalid::new(format!(
                "calls `{}`, which is unknown or takes other arguments; use CEL's standard \
                 functions, such as size(x), x.startsWith(y) or x.exists(item, test)",
                excerpt(name, 64)
            )));
        };
        let node = |expr| IdedExpr { id: 0, expr };
        let mut args = PARAMETERS.iter().take(arity).map(|&name| node(Expr::Ident(name.into())));
        let target = if method { args.next().map(Box::new) } else { None };
        let call = CallExpr { func_name: name.into(), target, args: args.collect() };
        Ok(Self { name, tree: Box::new(node(Expr::Call(call))) })
    }

    pub(super) fn may_give_bool(&self) -> bool {
        self.name == "bool"
    }

    pub(super) fn run(&self, args: &[Value<'_>]) -> Result<Value<'static>, Fault> {
        // JSON has one kind of number, so `payload.price * 2` must work for 1.5 as for 1.
        let widen = args.iter().any(|arg| matches!(arg, Value::Double(_)));
        let mut context = Context::with_env(STANDARD.clone());
        let result = catch_unwind(AssertUnwindSafe(|| {
            for (name, arg) in PARAMETERS.into_iter().zip(args) {
                context.add_variable_from_value(name, export(arg, widen)?);
            }
            Some(context.resolve(&self.tree))
        }));
        // The library's messages quote whole values, which may be large or private.
        let problem = match result.ok().flatten() {
            Some(Ok(value)) => match import(value) {
                Some(value) => return Ok(value),
                None => "is not defined",
            },
            Some(Err(ExecutionError::DivisionByZero(_) | ExecutionError::RemainderByZero(_))) => {
                "divides by zero"
            }
            Some(Err(ExecutionError::Overflow(..))) => "overflows",
            Some(Err(ExecutionError::FunctionError { .. })) => "got a value that it cannot convert",
            _ => "is not defined",
        };
        let types: Vec<_> = args.iter().map(Value::type_name).collect();
        let name = self.name.trim_matches('_');
        Err(Fault::Failed(format!("`{name}` on {} {problem}", types.join(" and "))))
    }
}

fn export(value: &Value<'_>, widen: bool) -> Option<cel::Value> {
    Some(match value {
        Value::Int(_) | Value::UInt(_) if widen => cel::Value::Float(value.double()?),
        Value::Null => cel::Value::Null,
        Value::Bool(value) => cel::Value::Bool(*value),
        Value::Int(n) => cel::Value::Int(*n),
        Value::UInt(n) => cel::Value::UInt(*n),
        Value::Double(n) => cel::Value::Float(*n),
        Value::Text(text) => cel::Value::String(Arc::new(str::to_owned(text))),
        Value::Bytes(bytes) => cel::Value::Bytes(Arc::new(bytes.to_vec())),
        Value::Time(time) => cel::Value::Timestamp(*time),
        Value::Span(span) => cel::Value::Duration(*span),
        Value::Type(_) | Value::List(_) | Value::Map(_) => return None,
    })
}

fn import(value: cel::Value) -> Option<Value<'static>> {
    Some(match value {
        cel::Value::Bool(value) => Value::Bool(value),
        cel::Value::Int(n) => Value::Int(n),
        cel::Value::UInt(n) => Value::UInt(n),
        cel::Value::Float(n) => Value::Double(n),
        cel::Value::String(text) => Arc::unwrap_or_clone(text).into(),
        cel::Value::Bytes(bytes) => Value::Bytes(bytes.as_slice().into()),
        cel::Value::Timestamp(time) => Value::Time(time),
        cel::Value::Duration(span) => Value::Span(span),
        _ => return None,
    })
}
