//! Evaluates a checked expression. Work is charged before it is done, which bounds time and memory.

use std::cmp::Ordering;
use std::sync::Arc;

use super::compile::{Binary, Node, Quantifier};
use super::library::Call;
use super::value::Value;
use super::{Fault, Input, MAX_STEPS, excerpt};

const LIBRARY_CALL_STEPS: usize = 16;

pub(super) struct Evaluator<'i, 'a> {
    input: &'i Input<'a>,
    locals: Vec<Value<'a>>,
    steps_left: usize,
}

impl<'i, 'a> Evaluator<'i, 'a> {
    pub(super) fn new(input: &'i Input<'a>) -> Self {
        Self { input, locals: Vec::new(), steps_left: MAX_STEPS }
    }

    fn charge(&mut self, steps: usize) -> Result<(), Fault> {
        self.steps_left = self.steps_left.checked_sub(steps).ok_or(Fault::TooCostly)?;
        Ok(())
    }

    pub(super) fn test(&mut self, node: &Node) -> Result<bool, Fault> {
        match self.eval(node)? {
            Value::Bool(value) => Ok(value),
            other => Err(expected("true or false", &other)),
        }
    }

    pub(super) fn eval(&mut self, node: &Node) -> Result<Value<'a>, Fault> {
        self.charge(1)?;
        match node {
            Node::Constant(value) => Ok(value.clone()),
            Node::EventType => Ok(self.input.event_type.into()),
            Node::Attributes => Ok(self.input.attributes()),
            Node::Payload => self.input.payload(),
            Node::Local(index) => Ok(self.locals.get(*index).cloned().unwrap_or(Value::Null)),
            Node::Index(operands) => self.index(operands),
            Node::Has(field) => match self.eval(field) {
                Err(Fault::Missing(_)) => Ok(Value::Bool(false)),
                found => found.map(|_| Value::Bool(true)),
            },
            Node::List(items) => self.each(items).map(|items| Value::List(items.into())),
            Node::Map(entries) => self.map(entries),
            Node::Not(operand) => self.test(operand).map(|value| Value::Bool(!value)),
            Node::And(operands) => self.decide(false, operands.iter(), Self::test),
            Node::Or(operands) => self.decide(true, operands.iter(), Self::test),
            Node::Choose(operands) => {
                let [test, yes, no] = &**operands;
                let branch = if self.test(test)? { yes } else { no };
                self.eval(branch)
            }
            Node::Binary(binary, operands) => self.binary(*binary, operands).map(Value::Bool),
            Node::Size(operand) => self.size(operand),
            Node::TypeOf(operand) => self.eval(operand).map(|v| Value::Type(v.type_name())),
            Node::Matches(operand, pattern) => match self.eval(operand)? {
                Value::Text(text) => {
                    self.charge(pattern.steps(&text))?;
                    Ok(Value::Bool(pattern.is_match(&text)))
                }
                other => Err(expected("a string", &other)),
            },
            Node::Quantify(quantifier, operands) => self.quantify(*quantifier, operands),
            Node::Collect(operands) => self.collect(operands),
            Node::Add(call, operands) => self.add(call, operands),
            Node::Library(call, args) => self.each(args).and_then(|args| self.call(call, &args)),
        }
    }

    fn each(&mut self, nodes: &[Node]) -> Result<Vec<Value<'a>>, Fault> {
        nodes.iter().map(|node| self.eval(node)).collect()
    }

    fn index(&mut self, [container, key]: &[Node; 2]) -> Result<Value<'a>, Fault> {
        let (container, key) = (self.eval(container)?, self.eval(key)?);
        self.charge(key.weight())?;
        container.get(&key).cloned().ok_or_else(|| {
            Fault::Missing(match (&key, key.integer()) {
                (Value::Text(name), _) => excerpt(name, 40),
                (_, Some(index)) => format!("[{index}]"),
                _ => format!("[{}]", key.type_name()),
            })
        })
    }

    fn map(&mut self, nodes: &[[Node; 2]]) -> Result<Value<'a>, Fault> {
        let mut entries = Vec::with_capacity(nodes.len());
        for [key, value] in nodes {
            let key = self.eval(key)?;
            if !key.is_key() {
                return Err(expected("a string, integer or bool as a key", &key));
            }
            self.charge(key.weight())?;
            entries.push((key, self.eval(value)?));
        }
        match Value::map(entries) {
            Value::Map(unique) if unique.len() < nodes.len() => {
                Err(Fault::Failed("a map has the same key twice".into()))
            }
            map => Ok(map),
        }
    }

    /// `||` and `exists` when `decisive` is true, `&&` and `all` when it is false. As CEL asks, a
    /// decisive operand wins over an error in another. A real error wins over a missing field.
    fn decide<T>(
        &mut self,
        decisive: bool,
        operands: impl Iterator<Item = T>,
        mut test: impl FnMut(&mut Self, T) -> Result<bool, Fault>,
    ) -> Result<Value<'a>, Fault> {
        let mut fault = None;
        for operand in operands {
            match test(self, operand) {
                Ok(value) if value == decisive => return Ok(Value::Bool(decisive)),
                Ok(_) => {}
                Err(Fault::TooCostly) => return Err(Fault::TooCostly),
                Err(_) if matches!(fault, Some(Fault::Failed(_))) => {}
                Err(next) => fault = Some(next),
            }
        }
        fault.map_or(Ok(Value::Bool(!decisive)), Err)
    }

    fn binary(&mut self, binary: Binary, [a, b]: &[Node; 2]) -> Result<bool, Fault> {
        let (a, b) = (self.eval(a)?, self.eval(b)?);
        self.charge(a.weight().min(b.weight()))?;
        let order = |holds: fn(Ordering) -> bool| match a.compare(&b) {
            Some(order) => Ok(holds(order)),
            None => Err(Fault::Failed(format!(
                "cannot compare {} with {}",
                a.type_name(),
                b.type_name()
            ))),
        };
        match (binary, &a, &b) {
            (Binary::Equal, ..) => self.equal(&a, &b),
            (Binary::NotEqual, ..) => self.equal(&a, &b).map(|equal| !equal),
            (Binary::Less, ..) => order(Ordering::is_lt),
            (Binary::LessOrEqual, ..) => order(Ordering::is_le),
            (Binary::Greater, ..) => order(Ordering::is_gt),
            (Binary::GreaterOrEqual, ..) => order(Ordering::is_ge),
            (Binary::In, _, Value::Map(_)) => self.charge(a.weight()).map(|()| b.get(&a).is_some()),
            (Binary::In, _, Value::List(items)) => {
                for item in items.iter() {
                    if self.equal(&a, item)? {
                        return Ok(true);
                    }
                }
                Ok(false)
            }
            (Binary::In, ..) => Err(expected("a list or a map after `in`", &b)),
            (Binary::StartsWith, Value::Text(a), Value::Text(b)) => Ok(a.starts_with(&**b)),
            (Binary::EndsWith, Value::Text(a), Value::Text(b)) => Ok(a.ends_with(&**b)),
            (Binary::Contains, Value::Text(text), Value::Text(part)) => {
                self.charge(a.weight()).map(|()| text.contains(&**part))
            }
            (_, Value::Text(_), other) | (_, other, _) => Err(expected("a string", other)),
        }
    }

    fn equal(&mut self, a: &Value<'a>, b: &Value<'a>) -> Result<bool, Fault> {
        self.charge(a.weight().min(b.weight()))?;
        match (a, b) {
            (Value::Null, Value::Null) => {}
            (Value::Type(a), Value::Type(b)) => return Ok(a == b),
            (Value::List(a), Value::List(b)) if a.len() == b.len() => {
                for (a, b) in a.iter().zip(b.iter()) {
                    if !self.equal(a, b)? {
                        return Ok(false);
                    }
                }
            }
            (Value::Map(a), Value::Map(b)) if a.len() == b.len() => {
                for (a, b) in a.iter().zip(b.iter()) {
                    if !self.equal(&a.0, &b.0)? || !self.equal(&a.1, &b.1)? {
                        return Ok(false);
                    }
                }
            }
            _ => return Ok(a.compare(b) == Some(Ordering::Equal)),
        }
        Ok(true)
    }

    fn size(&mut self, operand: &Node) -> Result<Value<'a>, Fault> {
        let value = self.eval(operand)?;
        self.charge(value.weight())?;
        let size = match &value {
            Value::Text(text) => text.chars().count(),
            Value::Bytes(bytes) => bytes.len(),
            Value::List(items) => items.len(),
            Value::Map(entries) => entries.len(),
            other => return Err(expected("a string, list or map in size()", other)),
        };
        Ok(Value::Int(size as i64))
    }

    /// What a loop visits: the items of a list, or the keys of a map.
    fn range(&mut self, range: &Node) -> Result<Arc<[Value<'a>]>, Fault> {
        match self.eval(range)? {
            Value::List(items) => Ok(items),
            Value::Map(entries) => {
                self.charge(entries.len())?;
                Ok(entries.iter().map(|(key, _)| key.clone()).collect())
            }
            other => Err(expected("a list or a map to loop over", &other)),
        }
    }

    fn with<T>(&mut self, item: &Value<'a>, body: impl FnOnce(&mut Self) -> T) -> T {
        self.locals.push(item.clone());
        let result = body(self);
        self.locals.pop();
        result
    }

    fn quantify(&mut self, how: Quantifier, [range, test]: &[Node; 2]) -> Result<Value<'a>, Fault> {
        let items = self.range(range)?;
        let holds = |this: &mut Self, item: &Value<'a>| this.with(item, |this| this.test(test));
        if how != Quantifier::One {
            return self.decide(how == Quantifier::Any, items.iter(), holds);
        }
        let mut count = 0;
        for item in items.iter() {
            count += usize::from(holds(self, item)?);
        }
        Ok(Value::Bool(count == 1))
    }

    fn collect(&mut self, [range, keep, make]: &[Node; 3]) -> Result<Value<'a>, Fault> {
        let mut results = Vec::new();
        for item in self.range(range)?.iter() {
            if self.with(item, |this| this.test(keep))? {
                results.push(self.with(item, |this| this.eval(make))?);
            }
        }
        Ok(Value::List(results.into()))
    }

    fn add(&mut self, call: &Call, [a, b]: &[Node; 2]) -> Result<Value<'a>, Fault> {
        let operands = [self.eval(a)?, self.eval(b)?];
        match &operands {
            [Value::List(a), Value::List(b)] => {
                self.charge(a.len() + b.len())?;
                Ok(Value::List(a.iter().chain(b.iter()).cloned().collect()))
            }
            [Value::Text(a), Value::Text(b)] => {
                self.charge(operands.iter().map(Value::weight).sum())?;
                Ok([&**a, &**b].concat().into())
            }
            _ => self.call(call, &operands),
        }
    }

    fn call(&mut self, call: &Call, args: &[Value<'a>]) -> Result<Value<'a>, Fault> {
        // Arguments are copied in and out, and perhaps parsed.
        self.charge(LIBRARY_CALL_STEPS + 4 * args.iter().map(Value::weight).sum::<usize>())?;
        call.run(args)
    }
}

fn expected(wanted: &str, found: &Value<'_>) -> Fault {
    Fault::Failed(format!("expected {wanted}, found {}", found.type_name()))
}
