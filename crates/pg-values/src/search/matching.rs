//! Whether a `tsvector` matches a `tsquery`.

use std::collections::BTreeSet;

use super::query::{Node, Term};
use super::{Operator, Query, Tick, Vector};
use crate::{Result, bail};

/// This bounds the memory that the matching of one phrase takes.
const MAX_HELD_PLACES: usize = 1 << 19;

/// The positions at which the matches of a part of a phrase end.
#[derive(Default)]
struct Ends {
    places: BTreeSet<usize>,
    /// The part matches everywhere but at `places`.
    is_inverted: bool,
    /// How far a match's end is from its beginning.
    width: usize,
    /// It depends on a lexeme whose positions have been stripped.
    is_unknown: bool,
}

impl Ends {
    fn of_term(vector: &Vector<'_>, term: &Term) -> Self {
        let lexemes = vector.find(&term.word, term.is_prefix);
        let positions = lexemes.iter().flat_map(|lexeme| lexeme.positions());
        Self {
            places: positions.filter(|at| term.accepts(at.weight)).map(|at| at.place.into()).collect(),
            is_unknown: lexemes.iter().any(|lexeme| lexeme.is_stripped()),
            ..Self::default()
        }
    }

    fn is_nowhere(&self) -> bool {
        self.places.is_empty() && !self.is_inverted && !self.is_unknown
    }

    fn joined(left: &Self, operator: Operator, right: &Self) -> Self {
        let holds =
            |one: bool, other: bool| if operator == Operator::Or { one || other } else { one && other };
        if !holds(!left.is_nowhere(), !right.is_nowhere()) {
            return Self::default();
        }
        if left.is_unknown || right.is_unknown {
            return Self { is_unknown: true, ..Self::default() };
        }
        // Each side's ends are shifted to where the whole would end. Outside a phrase operator, both begin together.
        let [left_width, right_width] =
            [left, right].map(|side| if side.is_nowhere() { 0 } else { side.width });
        let (width, right_shift) = match operator {
            Operator::Phrase(distance) => (left_width + usize::from(distance) + right_width, 0),
            _ => (left_width.max(right_width), left_width.saturating_sub(right_width)),
        };
        let sides = [(left, width - left_width), (right, right_shift)];
        let is_inverted = holds(left.is_inverted, right.is_inverted);
        let is_listed = |place: &usize| {
            let [one, other] = sides.map(|(side, shift)| {
                side.is_inverted != place.checked_sub(shift).is_some_and(|own| side.places.contains(&own))
            });
            holds(one, other) != is_inverted
        };
        let candidates =
            sides.iter().flat_map(|(side, shift)| side.places.iter().map(move |place| place + shift));
        Self { places: candidates.filter(is_listed).collect(), is_inverted, width, is_unknown: false }
    }
}

/// `nodes` are a phrase operator and the tree below it.
fn has_phrase(vector: &Vector<'_>, nodes: &[Node], tick: Tick<'_>) -> Result<bool> {
    let (mut stack, mut held): (Vec<Ends>, usize) = (Vec::new(), 0);
    for node in nodes {
        tick()?;
        let mut pop = || stack.pop().inspect(|ends| held -= ends.places.len()).unwrap_or_default();
        let ends = match node {
            Node::Term(term) => Ends::of_term(vector, term),
            Node::Operator(Operator::Not) => {
                let inner = pop();
                Ends { is_inverted: !inner.is_inverted, ..inner }
            }
            Node::Operator(operator) => {
                let right = pop();
                Ends::joined(&pop(), *operator, &right)
            }
        };
        held += ends.places.len();
        if held > MAX_HELD_PLACES {
            bail!(PROGRAM_LIMIT_EXCEEDED, "a phrase in a tsquery is too complex");
        }
        stack.push(ends);
    }
    Ok(stack.pop().is_some_and(|ends| !ends.is_unknown && !ends.is_nowhere()))
}

pub fn matches(vector: &Vector<'_>, query: &Query, tick: Tick<'_>) -> Result<bool> {
    let (nodes, starts) = (query.nodes(), query.starts());
    // These are the nodes that are not inside a phrase, from the root down.
    let below = |index: usize| match nodes[index] {
        Node::Operator(Operator::Phrase(_)) => starts[index].checked_sub(1),
        _ => index.checked_sub(1),
    };
    let outer: Vec<usize> =
        std::iter::successors(nodes.len().checked_sub(1), |index| below(*index)).collect();
    let mut stack = Vec::new();
    for index in outer.into_iter().rev() {
        tick()?;
        let mut pop = || stack.pop() == Some(true);
        let holds = match &nodes[index] {
            Node::Term(term) => vector.find(&term.word, term.is_prefix).iter().any(|lexeme| {
                lexeme.is_stripped() || lexeme.positions().any(|position| term.accepts(position.weight))
            }),
            Node::Operator(Operator::Not) => !pop(),
            Node::Operator(Operator::And) => [pop(), pop()] == [true; 2],
            Node::Operator(Operator::Or) => [pop(), pop()] != [false; 2],
            Node::Operator(Operator::Phrase(_)) => has_phrase(vector, &nodes[starts[index]..=index], tick)?,
        };
        stack.push(holds);
    }
    Ok(stack.pop() == Some(true))
}
