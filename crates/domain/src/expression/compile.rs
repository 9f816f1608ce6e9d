//! Checks a parsed expression and lowers it to the tree that `eval` walks.

use cel::IdedExpr;
use cel::common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators as op};

use super::excerpt;
use super::library::Call;
use super::pattern::Pattern;
use super::value::{Text, Value};
use crate::error::Invalid;

const MAX_DEPTH: usize = 64;
const MAX_NESTED_LOOPS: usize = 3;
const MAX_PATTERNS: usize = 8;

pub(super) enum Node {
    Constant(Value<'static>),
    EventType,
    Attributes,
    Payload,
    /// The variable of an enclosing loop, counted from the outermost.
    Local(usize),
    Index(Box<[Node; 2]>),
    Has(Box<Node>),
    List(Vec<Node>),
    Map(Vec<[Node; 2]>),
    Not(Box<Node>),
    And(Box<[Node; 2]>),
    Or(Box<[Node; 2]>),
    Choose(Box<[Node; 3]>),
    Binary(Binary, Box<[Node; 2]>),
    Size(Box<Node>),
    TypeOf(Box<Node>),
    Matches(Box<Node>, Pattern),
    /// `all`, `exists` or `exists_one`: the range, then the test.
    Quantify(Quantifier, Box<[Node; 2]>),
    /// `map` or `filter`: the range, which items to keep, and what each becomes.
    Collect(Box<[Node; 3]>),
    Add(Call, Box<[Node; 2]>),
    Library(Call, Vec<Node>),
}

#[derive(Clone, Copy)]
pub(super) enum Binary {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    In,
    Contains,
    StartsWith,
    EndsWith,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Quantifier {
    All,
    Any,
    One,
}

impl Node {
    pub(super) fn is_never_bool(&self) -> bool {
        match self {
            Self::Constant(value) => !matches!(value, Value::Bool(_)),
            Self::Index(operands) => matches!(**operands, [Self::Attributes, _]),
            Self::Library(call, _) => !call.may_give_bool(),
            Self::EventType | Self::Attributes | Self::List(_) | Self::Map(_) => true,
            Self::Size(_) | Self::TypeOf(_) | Self::Collect(_) | Self::Add(..) => true,
            _ => false,
        }
    }
}

pub(super) fn lower(tree: &IdedExpr) -> Result<Node, Invalid> {
    Lowering::default().node(tree)
}

#[derive(Default)]
struct Lowering<'t> {
    locals: Vec<&'t str>,
    depth: usize,
    patterns: usize,
}

impl<'t> Lowering<'t> {
    fn node(&mut self, tree: &'t IdedExpr) -> Result<Node, Invalid> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(Invalid::new(format!(
                "chains more than {MAX_DEPTH} operations; simplify it"
            )));
        }
        let node = match &tree.expr {
            Expr::Literal(literal) => Node::Constant(constant(literal)),
            Expr::Ident(name) => self.variable(name)?,
            Expr::Select(select) => {
                let field = Node::Constant(Value::from(select.field.clone()));
                Node::Index(Box::new([self.node(&select.operand)?, field]))
            }
            Expr::List(list) => Node::List(self.nodes(&list.elements)?),
            Expr::Map(map) => {
                let entries = map.entries.iter().map(|entry| match &entry.expr {
                    EntryExpr::MapEntry(entry) => Ok(*self.pair(&entry.key, &entry.value)?),
                    EntryExpr::StructField(_) => Err(no_messages()),
                });
                Node::Map(entries.collect::<Result<_, _>>()?)
            }
            Expr::Call(call) => self.call(call)?,
            Expr::Struct(_) | Expr::Comprehension(_) | Expr::Unspecified => {
                return Err(no_messages());
            }
        };
        self.depth -= 1;
        Ok(node)
    }

    fn nodes(
        &mut self,
        trees: impl IntoIterator<Item = &'t IdedExpr>,
    ) -> Result<Vec<Node>, Invalid> {
        trees.into_iter().map(|tree| self.node(tree)).collect()
    }

    fn pair(&mut self, a: &'t IdedExpr, b: &'t IdedExpr) -> Result<Box<[Node; 2]>, Invalid> {
        Ok(Box::new([self.node(a)?, self.node(b)?]))
    }

    fn variable(&self, name: &str) -> Result<Node, Invalid> {
        if let Some(index) = self.locals.iter().rposition(|local| *local == name) {
            return Ok(Node::Local(index));
        }
        match name {
            "event_type" => Ok(Node::EventType),
            "attributes" => Ok(Node::Attributes),
            "payload" => Ok(Node::Payload),
            _ => Value::type_named(name).map(Node::Constant).ok_or_else(|| {
                Invalid::new(format!(
                    "uses the unknown name `{}`; use event_type, attributes or payload, and put \
                     text in quotes",
                    excerpt(name, 64)
                ))
            }),
        }
    }

    fn call(&mut self, call: &'t CallExpr) -> Result<Node, Invalid> {
        let name = call.func_name.as_str();
        let method = call.target.is_some();
        let args: Vec<&IdedExpr> = call.target.as_deref().into_iter().chain(&call.args).collect();
        if let (Some(binary), &[a, b]) = (binary(name, method), args.as_slice()) {
            return Ok(Node::Binary(binary, self.pair(a, b)?));
        }
        Ok(match (name, method, args.as_slice()) {
            (op::LOGICAL_AND, _, &[a, b]) => Node::And(self.pair(a, b)?),
            (op::LOGICAL_OR, _, &[a, b]) => Node::Or(self.pair(a, b)?),
            (op::LOGICAL_NOT, _, &[a]) => Node::Not(Box::new(self.node(a)?)),
            (op::INDEX, _, &[a, b]) => Node::Index(self.pair(a, b)?),
            (op::ADD, _, &[a, b]) => Node::Add(Call::find(name, false, 2)?, self.pair(a, b)?),
            (op::CONDITIONAL, _, &[test, a, b]) => {
                Node::Choose(Box::new([self.node(test)?, self.node(a)?, self.node(b)?]))
            }
            ("dyn", false, &[a]) => self.node(a)?,
            ("type", false, &[a]) => Node::TypeOf(Box::new(self.node(a)?)),
            ("size", _, &[a]) => Node::Size(Box::new(self.node(a)?)),
            ("has", false, &[field]) if matches!(field.expr, Expr::Select(_)) => {
                Node::Has(Box::new(self.node(field)?))
            }
            ("has", ..) => {
                return Err(Invalid::new("has() takes one field, as in has(payload.id)"));
            }
            ("matches", _, &[text, pattern]) => {
                Node::Matches(Box::new(self.node(text)?), self.pattern(pattern)?)
            }
            ("all" | "exists" | "exists_one" | "existsOne", true, &[range, variable, test]) => {
                let quantifier = match name {
                    "all" => Quantifier::All,
                    "exists" => Quantifier::Any,
                    _ => Quantifier::One,
                };
                let operands = [self.node(range)?, self.body(variable, test)?];
                Node::Quantify(quantifier, Box::new(operands))
            }
            ("filter", true, &[range, item, keep]) => {
                self.collect(range, item, Some(keep), item)?
            }
            ("map", true, &[range, item, make]) => self.collect(range, item, None, make)?,
            ("map", true, &[range, item, keep, make]) => {
                self.collect(range, item, Some(keep), make)?
            }
            _ => Node::Library(Call::find(name, method, args.len())?, self.nodes(args)?),
        })
    }

    fn collect(
        &mut self,
        range: &'t IdedExpr,
        variable: &'t IdedExpr,
        keep: Option<&'t IdedExpr>,
        make: &'t IdedExpr,
    ) -> Result<Node, Invalid> {
        let keep = match keep {
            Some(keep) => self.body(variable, keep)?,
            None => Node::Constant(Value::Bool(true)),
        };
        Ok(Node::Collect(Box::new([self.node(range)?, keep, self.body(variable, make)?])))
    }

    fn body(&mut self, variable: &'t IdedExpr, body: &'t IdedExpr) -> Result<Node, Invalid> {
        let Expr::Ident(name) = &variable.expr else {
            return Err(Invalid::new(
                "a loop's first argument must be a name, as in payload.items.all(item, item.ok)",
            ));
        };
        if self.locals.len() == MAX_NESTED_LOOPS {
            return Err(Invalid::new(format!(
                "is too costly: it nests more than {MAX_NESTED_LOOPS} loops; use fewer"
            )));
        }
        self.locals.push(name);
        let body = self.node(body);
        self.locals.pop();
        body
    }

    fn pattern(&mut self, pattern: &IdedExpr) -> Result<Pattern, Invalid> {
        let Expr::Literal(LiteralValue::String(pattern)) = &pattern.expr else {
            return Err(Invalid::new("matches() needs its pattern written out as one string"));
        };
        self.patterns += 1;
        if self.patterns > MAX_PATTERNS {
            return Err(Invalid::new(format!(
                "is too costly: it has more than {MAX_PATTERNS} patterns; join some with |"
            )));
        }
        Pattern::compile(pattern.inner())
    }
}

fn binary(name: &str, method: bool) -> Option<Binary> {
    Some(match name {
        op::EQUALS => Binary::Equal,
        op::NOT_EQUALS => Binary::NotEqual,
        op::LESS => Binary::Less,
        op::LESS_EQUALS => Binary::LessOrEqual,
        op::GREATER => Binary::Greater,
        op::GREATER_EQUALS => Binary::GreaterOrEqual,
        op::IN => Binary::In,
        "contains" if method => Binary::Contains,
        "startsWith" if method => Binary::StartsWith,
        "endsWith" if method => Binary::EndsWith,
        _ => return None,
    })
}

fn constant(literal: &LiteralValue) -> Value<'static> {
    match literal {
        LiteralValue::Null => Value::Null,
        LiteralValue::Boolean(value) => Value::Bool(*value.inner()),
        LiteralValue::Int(value) => Value::Int(*value.inner()),
        LiteralValue::UInt(value) => Value::UInt(*value.inner()),
        LiteralValue::Double(value) => Value::Double(*value.inner()),
        LiteralValue::String(value) => Value::Text(Text::Shared(value.inner().into())),
        LiteralValue::Bytes(value) => Value::Bytes(value.inner().into()),
    }
}

fn no_messages() -> Invalid {
    Invalid::new("builds a message type; write a map such as {'id': payload.id}")
}
