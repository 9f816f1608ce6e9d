//! The comprehensions: `all`, `exists`, `map` and the others that run once for each element.

use super::{Evaluator, Outcome, expected, map_of_distinct_keys, truth};
use crate::expression::Fault;
use crate::expression::library::sort_by_key;
use crate::expression::tree::{Loop, LoopKind, Node};
use crate::expression::value::Value;

/// An item of a list with its index, or an entry of a map.
struct Visit<'r, 'a> {
    key: Value<'a>,
    value: &'r Value<'a>,
    is_entry: bool,
}

fn visits<'r, 'a>(range: &'r Value<'a>) -> impl Iterator<Item = Visit<'r, 'a>> {
    (0..).map_while(move |index: usize| match range {
        Value::Map(entries) => {
            let (key, value) = entries.get(index)?;
            Some(Visit { key: key.clone(), value, is_entry: true })
        }
        list => {
            Some(Visit { key: Value::Int(index as i64), value: list.part(index)?, is_entry: false })
        }
    })
}

impl<'a> Evaluator<'_, 'a> {
    pub(super) fn run_loop(&mut self, each: &Loop) -> Outcome<'a> {
        let range = self.eval(&each.range)?;
        match (&range, each.kind) {
            (Value::Map(_), LoopKind::Sort) => return Err(expected("a list to sort", &range)),
            (Value::List(_) | Value::Map(_), _) => {}
            _ => return Err(expected("a list or a map to loop over", &range)),
        }
        match each.kind {
            LoopKind::All | LoopKind::Exists => {
                self.decide(each.kind == LoopKind::Exists, visits(&range), |this, visit| {
                    this.eval_at(each, &visit, &each.body).and_then(truth)
                })
            }
            LoopKind::ExistsOne => {
                let count = self.fold(each, &range, 0, |count, _, result| {
                    truth(result).map(|holds| *count += usize::from(holds))
                })?;
                Ok(Value::Bool(count == 1))
            }
            LoopKind::List => {
                self.gather(each, &range, |_, result| result).map(|items| Value::List(items.into()))
            }
            LoopKind::Map => {
                // The range gives its keys in order, so they need no sorting.
                let entries = self.gather(each, &range, |visit, result| (visit.key, result))?;
                Ok(Value::Map(entries.into()))
            }
            LoopKind::Entries => {
                let maps = self.gather(each, &range, |_, result| result)?;
                self.join(&maps)
            }
            LoopKind::Sort => {
                let keyed = self.gather(each, &range, |visit, key| (key, visit.value.clone()))?;
                sort_by_key(keyed, &mut self.budget)
                    .map_err(|problem| problem.explain("sortBy", &[range], &mut self.budget))
            }
        }
    }

    /// Evaluates `node` with the loop's variables set to `visit`.
    fn eval_at(&mut self, each: &Loop, visit: &Visit<'_, 'a>, node: &Node) -> Outcome<'a> {
        if !each.has_two_variables {
            let local = if visit.is_entry { &visit.key } else { visit.value };
            return self.eval_with(Ok(local.clone()), node);
        }
        self.locals.push(Ok(visit.key.clone()));
        let result = self.eval_with(Ok(visit.value.clone()), node);
        self.locals.pop();
        result
    }

    /// Hands `add` the body's result for each element that the loop keeps. A fault ends the loop.
    fn fold<'r, T>(
        &mut self,
        each: &Loop,
        range: &'r Value<'a>,
        mut total: T,
        add: impl Fn(&mut T, Visit<'r, 'a>, Value<'a>) -> Result<(), Fault>,
    ) -> Result<T, Fault> {
        for visit in visits(range) {
            if let Some(keep) = &each.keep
                && !truth(self.eval_at(each, &visit, keep)?)?
            {
                continue;
            }
            let result = self.eval_at(each, &visit, &each.body)?;
            add(&mut total, visit, result)?;
        }
        Ok(total)
    }

    fn gather<'r, T>(
        &mut self,
        each: &Loop,
        range: &'r Value<'a>,
        make: impl Fn(Visit<'r, 'a>, Value<'a>) -> T,
    ) -> Result<Vec<T>, Fault> {
        self.fold(each, range, Vec::new(), |gathered, visit, result| {
            gathered.push(make(visit, result));
            Ok(())
        })
    }

    fn join(&mut self, maps: &[Value<'a>]) -> Outcome<'a> {
        let (mut entries, mut weight) = (Vec::new(), 0);
        for map in maps {
            let Value::Map(more) = map else {
                return Err(expected("a map from transformMapEntry()", map));
            };
            self.budget.charge(2 * more.len())?;
            weight += more.iter().map(|(key, _)| key.weight()).sum::<usize>();
            entries.extend_from_slice(more);
        }
        self.budget.charge_sort(entries.len(), weight)?;
        map_of_distinct_keys(entries)
    }
}
