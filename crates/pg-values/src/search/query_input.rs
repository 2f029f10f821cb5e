//! Making a `tsquery` from its own syntax, from plain words, or from what people type into a search box.

use super::query::{MAX_DISTANCE, Node, Term, check_count};
use super::{Configuration, Operator, Query, Tick, Weight, is_space, take_quotable};
use crate::{Result, error};

const SIGNS: &str = "!&|()<";
const SIGNS_AND_COLON: &str = "!&|()<:";
const NEXT_WORD: Operator = Operator::Phrase(1);

/// A finished part of a query. Stop words are left out of it, but a phrase still has to allow for their positions.
#[derive(Clone, Copy, Default)]
struct Operand {
    has_nodes: bool,
    /// The positions that stop words take at its two ends. If it has no nodes, both are its whole width.
    before: u16,
    after: u16,
}

/// Takes terms and operators in the order in which they are written.
struct Assembly<'a> {
    /// Without one, each term is a lexeme already.
    configuration: Option<Configuration>,
    tick: Tick<'a>,
    nodes: Vec<Node>,
    operands: Vec<Operand>,
    /// The operators that wait for their right sides. `None` is an open parenthesis.
    waiting: Vec<Option<Operator>>,
}

impl<'a> Assembly<'a> {
    fn new(configuration: Option<Configuration>, tick: Tick<'a>) -> Self {
        Self { configuration, tick, nodes: Vec::new(), operands: Vec::new(), waiting: Vec::new() }
    }

    fn push(&mut self, term: Option<Term>) -> Result<()> {
        self.operands.push(Operand { has_nodes: term.is_some(), ..Operand::default() });
        self.nodes.extend(term.map(Node::Term));
        check_count(self.nodes.len()).and_then(|()| (self.tick)())
    }

    /// Adds one operand, in which `joint` is between the lexemes of the term's text.
    fn term(&mut self, term: Term, joint: Operator) -> Result<()> {
        let Some(configuration) = self.configuration else { return self.push(Some(term)) };
        self.push(None)?;
        for lexeme in configuration.lexemes(&term.word, self.tick) {
            self.push(lexeme?.map(|word| Term { word, ..term }))?;
            self.apply(joint);
        }
        // Stop words count only between the lexemes.
        if let Some(whole) = self.operands.last_mut() {
            (whole.before, whole.after) = (0, 0);
        }
        Ok(())
    }

    fn apply(&mut self, operator: Operator) {
        let right = self.operands.pop().unwrap_or_default();
        if operator == Operator::Not {
            self.nodes.extend(right.has_nodes.then_some(Node::Operator(operator)));
            return self.operands.push(right);
        }
        let left = self.operands.pop().unwrap_or_default();
        let gap = match operator {
            Operator::Phrase(distance) => Some((left.after + distance + right.before).min(MAX_DISTANCE)),
            _ => None,
        };
        let (before, after) = match (left.has_nodes, right.has_nodes, gap) {
            (true, true, _) => {
                self.nodes.push(Node::Operator(gap.map_or(operator, Operator::Phrase)));
                gap.map_or((0, 0), |_| (left.before, right.after))
            }
            (true, false, _) => (left.before, gap.unwrap_or(left.after)),
            (false, true, _) => (gap.unwrap_or(right.before), right.after),
            (false, false, Some(gap)) => (gap, gap),
            (false, false, None) => (left.before.max(right.before), left.after.max(right.after)),
        };
        self.operands.push(Operand { has_nodes: left.has_nodes || right.has_nodes, before, after });
    }

    /// Applies the waiting operators of at least this priority, back to an open parenthesis.
    fn reduce(&mut self, priority: u8) {
        while let Some(Some(operator)) =
            self.waiting.pop_if(|top| top.is_some_and(|top| top.priority() >= priority))
        {
            self.apply(operator);
        }
    }

    fn wait(&mut self, operator: Option<Operator>) -> Result<()> {
        if let Some(binary) = operator.filter(|operator| *operator != Operator::Not) {
            self.reduce(binary.priority());
        }
        self.waiting.push(operator);
        check_count(self.waiting.len())
    }

    fn finish(mut self) -> Result<Query> {
        self.reduce(0);
        Query::new(self.nodes)
    }
}

impl Query {
    /// Reads the syntax of the type. With a configuration, each term is a text to be turned into lexemes.
    pub fn parse(given: &str, configuration: Option<Configuration>, tick: Tick<'_>) -> Result<Self> {
        let invalid = || error!(SYNTAX_ERROR, "syntax error in tsquery: \"{given}\"");
        let (mut assembly, mut rest) = (Assembly::new(configuration, tick), given);
        if given.chars().all(is_space) {
            return assembly.finish();
        }
        loop {
            while let Some(sign) = take_sign(&mut rest, "!(") {
                assembly.wait((sign == '!').then_some(Operator::Not))?;
            }
            assembly.term(take_term(&mut rest).ok_or_else(invalid)?, NEXT_WORD)?;
            while take_sign(&mut rest, ")").is_some() {
                assembly.reduce(0);
                assembly.waiting.pop().ok_or_else(invalid)?;
            }
            let operator = match take_sign(&mut rest, "&|<") {
                Some('&') => Operator::And,
                Some('|') => Operator::Or,
                Some(_) => Operator::phrase(take_distance(&mut rest).ok_or_else(invalid)?)?,
                None if rest.is_empty() && !assembly.waiting.contains(&None) => return assembly.finish(),
                None => return Err(invalid()),
            };
            assembly.wait(Some(operator))?;
        }
    }

    /// Joins all the lexemes of a text with one operator.
    pub fn of_words(
        text: &str,
        joint: Operator,
        configuration: Configuration,
        tick: Tick<'_>,
    ) -> Result<Self> {
        let mut assembly = Assembly::new(Some(configuration), tick);
        assembly.term(Term { word: text.into(), ..Term::default() }, joint)?;
        assembly.finish()
    }

    /// Reads words, phrases in double quotes, `or`, and `-` for negation. No text is malformed.
    pub fn of_web_search(text: &str, configuration: Configuration, tick: Tick<'_>) -> Result<Self> {
        let is_ignored = |c: char| is_space(c) || SIGNS.contains(c);
        let (mut assembly, mut rest) = (Assembly::new(Some(configuration), tick), text);
        loop {
            rest = rest.trim_start_matches(is_ignored);
            if take_sign(&mut rest, "-").is_some() {
                assembly.wait(Some(Operator::Not))?;
                continue;
            }
            let word;
            (word, rest) = match rest.strip_prefix('"') {
                Some(quoted) => quoted.split_once('"').unwrap_or((quoted, "")),
                None => {
                    let end =
                        rest.char_indices().skip(1).find(|(_, c)| is_ignored(*c) || matches!(c, '"' | ':'));
                    rest.split_at(end.map_or(rest.len(), |(at, _)| at))
                }
            };
            assembly.term(Term { word: word.into(), ..Term::default() }, NEXT_WORD)?;
            rest = rest.trim_start_matches(is_ignored);
            if rest.is_empty() {
                return assembly.finish();
            }
            assembly.wait(Some(if take_or(&mut rest) { Operator::Or } else { Operator::And }))?;
        }
    }
}

/// Passes over spaces, and then takes one of these characters if it is next.
fn take_sign(rest: &mut &str, signs: &str) -> Option<char> {
    *rest = rest.trim_start_matches(is_space);
    let sign = rest.chars().next().filter(|c| signs.contains(*c))?;
    *rest = &rest[1..];
    Some(sign)
}

fn take_term(rest: &mut &str) -> Option<Term> {
    if rest.starts_with(|c| SIGNS_AND_COLON.contains(c)) {
        return None;
    }
    let mut term = Term { word: take_quotable(rest, SIGNS_AND_COLON)?, ..Term::default() };
    if let Some(after) = rest.strip_prefix(':') {
        *rest = after.trim_start_matches(|c| c == '*' || Weight::of_letter(c).is_some());
        let labels = &after[..after.len() - rest.len()];
        term.is_prefix = labels.contains('*');
        term.weights =
            labels.chars().filter_map(Weight::of_letter).fold(0, |bits, weight| bits | 1 << weight as u8);
    }
    Some(term)
}

/// Takes what follows the `<` of a phrase's operator.
fn take_distance(rest: &mut &str) -> Option<i64> {
    let inner;
    (inner, *rest) = rest.split_once('>')?;
    let is_number = !inner.is_empty() && inner.bytes().all(|byte| byte.is_ascii_digit());
    if inner == "-" { Some(1) } else { is_number.then(|| inner.parse().unwrap_or(i64::MAX)) }
}

/// `or` is an operator only as a whole word, and only if something follows it.
fn take_or(rest: &mut &str) -> bool {
    let Some((word, after)) = rest.split_at_checked(2) else { return false };
    let beyond = after.strip_prefix(|c: char| !c.is_alphanumeric() && !matches!(c, '-' | '_'));
    let is_operator =
        word.eq_ignore_ascii_case("or") && beyond.is_some_and(|beyond| !beyond.chars().all(is_space));
    if is_operator {
        *rest = after;
    }
    is_operator
}
