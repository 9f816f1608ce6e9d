//! A checked expression, as `compile` makes it and `eval` walks it.

use super::library::{Arithmetic, Function};
use super::pattern::Pattern;
use super::value::Value;

pub(super) enum Node {
    Constant(Value<'static>),
    EventType,
    Attributes,
    Payload,
    /// The variable of an enclosing loop or binding, counted from the outermost.
    Local(usize),
    /// A container and a key.
    Lookup(Lookup, Box<[Node; 2]>),
    List(Vec<Element>),
    Map(Vec<(Node, Element)>),
    Not(Box<Node>),
    And(Box<[Node; 2]>),
    Or(Box<[Node; 2]>),
    Choose(Box<[Node; 3]>),
    Relation(Relation, Box<[Node; 2]>),
    Arithmetic(Arithmetic, Box<[Node; 2]>),
    Size(Box<Node>),
    TypeOf(Box<Node>),
    Matches(Box<Node>, Pattern),
    Loop(Box<Loop>),
    /// `cel.bind`: a value, and the expression in which it has a name.
    Bind(Box<[Node; 2]>),
    /// An optional, and an expression that runs for only one of its two cases.
    OnOptional(OnOptional, Box<[Node; 2]>),
    /// The receiver of a method is its first argument.
    Call(&'static Function, Vec<Node>),
}

#[derive(Clone, Copy)]
pub(super) enum Lookup {
    /// `a.b` and `a[b]`.
    Required,
    /// `a.?b` and `a[?b]`.
    Optional,
    /// `has(a.b)`.
    Presence,
}

/// An item of a list or a value of a map. One marked with `?` is left out when it is absent.
pub(super) struct Element {
    pub(super) value: Node,
    pub(super) is_optional: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Relation {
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

#[derive(Clone, Copy)]
pub(super) enum OnOptional {
    Or,
    OrValue,
    Map,
    FlatMap,
}

pub(super) struct Loop {
    pub(super) kind: LoopKind,
    pub(super) range: Node,
    /// Whether it names an index or key, and a value. Otherwise it names an item or a key.
    pub(super) has_two_variables: bool,
    /// Which elements the body runs for. All, if there is none.
    pub(super) keep: Option<Node>,
    pub(super) body: Node,
}

/// What a loop makes of the results of its body.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LoopKind {
    All,
    Exists,
    ExistsOne,
    List,
    /// A map with the keys of the range.
    Map,
    /// Each result is a map, and these are joined.
    Entries,
    /// Each result is the key by which its item is sorted.
    Sort,
}

impl Node {
    pub(super) fn is_never_bool(&self) -> bool {
        match self {
            Self::Constant(value) => !matches!(value, Value::Bool(_)),
            Self::Lookup(Lookup::Required, operands) => matches!(**operands, [Self::Attributes, _]),
            Self::Lookup(Lookup::Optional, _) => true,
            Self::OnOptional(how, _) => !matches!(how, OnOptional::OrValue),
            Self::Bind(operands) => operands[1].is_never_bool(),
            Self::Loop(each) => {
                !matches!(each.kind, LoopKind::All | LoopKind::Exists | LoopKind::ExistsOne)
            }
            Self::Call(function, _) => !function.may_give_bool,
            Self::EventType | Self::Attributes | Self::List(_) | Self::Map(_) => true,
            Self::Size(_) | Self::TypeOf(_) | Self::Arithmetic(..) => true,
            _ => false,
        }
    }
}
