//! `tsquery`: lexemes that are joined by operators. It is stored in PostgreSQL's binary format.

use std::collections::BTreeSet;
use std::fmt;

use super::{MAX_CONTENT_BYTES, Weight, check_lexeme, quote, take_word};
use crate::binary::{malformed, take};
use crate::{Result, Value, bail};

pub(super) const MAX_NODES: usize = 1 << 16;
pub(super) const MAX_DISTANCE: u16 = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Or,
    And,
    /// The right side begins this many positions after the left side ends.
    Phrase(u16),
    Not,
}

impl Operator {
    pub fn phrase(distance: i64) -> Result<Self> {
        match u16::try_from(distance) {
            Ok(distance @ ..=MAX_DISTANCE) => Ok(Self::Phrase(distance)),
            _ => bail!(
                INVALID_PARAMETER_VALUE,
                "distance in phrase operator must be an integer value between zero and {MAX_DISTANCE} inclusive"
            ),
        }
    }

    pub(super) fn priority(self) -> u8 {
        match self {
            Self::Or => 1,
            Self::And => 2,
            Self::Phrase(_) => 3,
            Self::Not => 4,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Term {
    pub word: String,
    /// A bit for each weight that it asks for. With none, any will do.
    pub weights: u8,
    pub is_prefix: bool,
}

impl Term {
    pub fn accepts(&self, weight: Weight) -> bool {
        self.weights == 0 || self.weights & 1 << weight as u8 != 0
    }
}

#[derive(Clone, Debug)]
pub(super) enum Node {
    Term(Term),
    Operator(Operator),
}

#[derive(Default)]
pub struct Query {
    /// Each operator follows its operands, so that no work on a query needs recursion. They form one tree, or none.
    nodes: Vec<Node>,
}

impl Query {
    /// `None` unless each operator has its operands.
    fn checked(nodes: Vec<Node>) -> Option<Self> {
        let trees = nodes.iter().try_fold(0usize, |trees, node| match node {
            Node::Term(_) => Some(trees + 1),
            Node::Operator(Operator::Not) => (trees > 0).then_some(trees),
            Node::Operator(_) => (trees > 1).then(|| trees - 1),
        });
        (trees? <= 1).then_some(Self { nodes })
    }

    pub(super) fn new(nodes: Vec<Node>) -> Result<Self> {
        check_count(nodes.len())?;
        let query = Self::checked(nodes).ok_or_else(malformed)?;
        query.terms().try_for_each(|term| check_lexeme(&term.word))?;
        if query.terms().map(|term| term.word.len() + 1).sum::<usize>() > MAX_CONTENT_BYTES {
            bail!(PROGRAM_LIMIT_EXCEEDED, "tsquery is too large");
        }
        Ok(query)
    }

    pub fn of(value: &Value) -> Self {
        Self::read_binary(value.bytes()).unwrap_or_default()
    }

    pub(crate) fn read_binary(mut bytes: &[u8]) -> Result<Self> {
        let count = u32::from_be_bytes(take(&mut bytes)?) as usize;
        check_count(count)?;
        let mut nodes = (0..count).map(|_| take_node(&mut bytes)).collect::<Result<Vec<_>>>()?;
        nodes.reverse();
        if bytes.is_empty() { Self::new(nodes) } else { Err(malformed()) }
    }

    pub(super) fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub(super) fn terms(&self) -> impl DoubleEndedIterator<Item = &Term> {
        self.nodes.iter().filter_map(|node| if let Node::Term(term) = node { Some(term) } else { None })
    }

    /// Whether it mentions every word that the other does.
    pub fn contains(&self, other: &Self) -> bool {
        let words: BTreeSet<&str> = self.terms().map(|term| &term.word[..]).collect();
        other.terms().all(|term| words.contains(&term.word[..]))
    }

    /// Applies an operator to its operands, which it passes over if they are empty.
    pub fn applying(operator: Operator, operands: &[Self]) -> Result<Self> {
        let is_whole = operands.iter().all(|operand| !operand.nodes.is_empty());
        let nodes = operands.iter().flat_map(|operand| operand.nodes.iter().cloned());
        Self::new(nodes.chain(is_whole.then_some(Node::Operator(operator))).collect())
    }

    /// For each node, the index of the first node of the tree below it.
    pub(super) fn starts(&self) -> Vec<usize> {
        let mut starts: Vec<usize> = Vec::new();
        for (index, node) in self.nodes.iter().enumerate() {
            starts.push(match node {
                Node::Term(_) => index,
                Node::Operator(Operator::Not) => starts[index - 1],
                Node::Operator(_) => starts[starts[index - 1] - 1],
            });
        }
        starts
    }
}

pub(super) fn check_count(nodes: usize) -> Result<()> {
    if nodes > MAX_NODES {
        bail!(PROGRAM_LIMIT_EXCEEDED, "a tsquery may have at most {MAX_NODES} words and operators");
    }
    Ok(())
}

fn take_node(bytes: &mut &[u8]) -> Result<Node> {
    Ok(Node::Operator(match take(bytes)? {
        [1, weights @ ..16] => {
            let is_prefix = take(bytes)? != [0];
            let word = take_word(bytes).ok_or_else(malformed)?.into();
            return Ok(Node::Term(Term { word, weights, is_prefix }));
        }
        [2, 1] => Operator::Not,
        [2, 2] => Operator::And,
        [2, 3] => Operator::Or,
        [2, 4] => Operator::phrase(i16::from_be_bytes(take(bytes)?).into())?,
        _ => return Err(malformed()),
    }))
}

impl From<Query> for Value {
    fn from(query: Query) -> Self {
        let mut bytes = Vec::from((query.nodes.len() as u32).to_be_bytes());
        for node in query.nodes.iter().rev() {
            match node {
                Node::Term(term) => {
                    bytes.extend([1, term.weights, term.is_prefix.into()]);
                    bytes.extend(term.word.bytes().chain([0]));
                }
                Node::Operator(Operator::Not) => bytes.extend([2, 1]),
                Node::Operator(Operator::And) => bytes.extend([2, 2]),
                Node::Operator(Operator::Or) => bytes.extend([2, 3]),
                Node::Operator(Operator::Phrase(distance)) => {
                    bytes.extend([2, 4].into_iter().chain(distance.to_be_bytes()))
                }
            }
        }
        bytes.into()
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let weights =
            Weight::ALL.into_iter().rev().filter(|weight| self.weights != 0 && self.accepts(*weight));
        let labels: String =
            self.is_prefix.then_some('*').into_iter().chain(weights.map(Weight::letter)).collect();
        write!(f, "{}{}{labels}", quote(&self.word), if labels.is_empty() { "" } else { ":" })
    }
}

impl fmt::Display for Operator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Or => f.write_str(" | "),
            Self::And => f.write_str(" & "),
            Self::Phrase(1) => f.write_str(" <-> "),
            Self::Phrase(distance) => write!(f, " <{distance}> "),
            Self::Not => f.write_str("!"),
        }
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        enum Piece {
            /// A node's index, and the least priority with which it needs no parentheses.
            Tree(usize, u8),
            Operator(Operator),
            Close,
        }
        let starts = self.starts();
        let mut pending = Vec::from_iter(self.nodes.len().checked_sub(1).map(|root| Piece::Tree(root, 0)));
        while let Some(piece) = pending.pop() {
            match piece {
                Piece::Close => f.write_str(" )")?,
                Piece::Operator(operator) => operator.fmt(f)?,
                Piece::Tree(index, least) => match self.nodes[index] {
                    Node::Term(ref term) => term.fmt(f)?,
                    Node::Operator(operator) => {
                        let priority = operator.priority();
                        if priority < least {
                            f.write_str("( ")?;
                            pending.push(Piece::Close);
                        }
                        // Only for phrases does it matter how a chain of one operator is grouped.
                        let right = priority + u8::from(matches!(operator, Operator::Phrase(_)));
                        pending.extend([Piece::Tree(index - 1, right), Piece::Operator(operator)]);
                        if operator != Operator::Not {
                            pending.push(Piece::Tree(starts[index - 1] - 1, priority));
                        }
                    }
                },
            }
        }
        Ok(())
    }
}
