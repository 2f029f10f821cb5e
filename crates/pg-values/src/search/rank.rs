//! `ts_rank`. Each step has the precision that it has in PostgreSQL, so that ties fall in the same way.

use super::query::{Node, Term};
use super::vector::LAST_PLACE;
use super::{Lexeme, Operator, Position, Query, Tick, Vector, Weight};
use crate::Result;

/// What the weights from D to A count for.
pub const DEFAULT_WEIGHTS: [f32; 4] = [0.1, 0.2, 0.4, 1.0];
/// The sum of 1/n² over all n, to the digits that PostgreSQL uses.
const SERIES_LIMIT: f64 = 1.644_934_066_85;
/// The rank of a document that has no pair of the words that must all occur.
const NO_PAIR: f32 = 1e-20;

/// Each bit of `normalization` divides the rank by some measure of the document's length.
pub fn rank(
    vector: &Vector<'_>,
    query: &Query,
    weights: [f32; 4],
    normalization: i64,
    tick: Tick<'_>,
) -> Result<f32> {
    let mut terms: Vec<&Term> = query.terms().rev().collect();
    terms.sort_by_key(|term| &term.word);
    terms.dedup_by_key(|term| term.word.clone());
    if terms.is_empty() || vector.lexemes().is_empty() {
        return Ok(0.0);
    }
    let found: Vec<_> = terms.iter().map(|term| vector.find(&term.word, term.is_prefix)).collect();
    let mut rank = match query.nodes().last() {
        Some(Node::Operator(Operator::And | Operator::Phrase(_))) if terms.len() > 1 => {
            by_nearness(&found, weights, tick)?
        }
        _ => by_frequency(&found, weights, tick)?,
    };
    let words = vector.lexemes().iter().map(|lexeme| occurrences(*lexeme).count()).sum::<usize>() as f64;
    let distinct = vector.lexemes().len() as f64;
    let logarithm = |count: f64| (count + 1.0).ln() / std::f64::consts::LN_2;
    for (bit, divisor) in [(1, logarithm(words)), (2, words), (8, distinct), (16, logarithm(distinct))] {
        if normalization & bit != 0 {
            rank = (f64::from(rank) / divisor) as f32;
        }
    }
    Ok(if normalization & 32 == 0 { rank } else { rank / (rank + 1.0) })
}

/// A lexeme without positions counts as one word at the very end.
fn occurrences(lexeme: Lexeme<'_>) -> impl Iterator<Item = Position> {
    lexeme
        .positions()
        .chain(lexeme.is_stripped().then_some(Position { place: LAST_PLACE, weight: Weight::D }))
}

/// A lexeme's nth occurrence counts for 1/n² of its weight, except that the heaviest counts in full.
fn by_frequency(found: &[&[Lexeme<'_>]], weights: [f32; 4], tick: Tick<'_>) -> Result<f32> {
    let mut total = 0f32;
    for lexeme in found.iter().copied().flatten() {
        tick()?;
        let (mut sum, mut heaviest, mut its_share) = (0f32, -1f32, 0f32);
        for (position, number) in occurrences(*lexeme).zip(1u32..) {
            let weight = weights[position.weight as usize];
            let share = weight / (number * number) as f32;
            sum += share;
            if weight > heaviest {
                (heaviest, its_share) = (weight, share);
            }
        }
        total = (f64::from(total) + f64::from(heaviest + sum - its_share) / SERIES_LIMIT) as f32;
    }
    Ok(total / found.len() as f32)
}

/// Each pair of occurrences of two terms is like an independent chance that the document is the one wanted.
fn by_nearness(found: &[&[Lexeme<'_>]], weights: [f32; 4], tick: Tick<'_>) -> Result<f32> {
    let mut total: Option<f32> = None;
    // Of the lexemes that an earlier term has as a prefix, only the last is paired.
    let mut earlier: Vec<Lexeme<'_>> = Vec::new();
    for lexemes in found {
        for (one, other) in lexemes.iter().flat_map(|one| earlier.iter().map(move |other| (*one, *other))) {
            tick()?;
            for (here, there) in
                occurrences(one).flat_map(|here| occurrences(other).map(move |there| (here, there)))
            {
                let nearness = match here.place.abs_diff(there.place) {
                    0 if !one.is_stripped() && !other.is_stripped() => continue,
                    distance @ 1..=100 => {
                        (1.0 / (1.005 + 0.05 * (f64::from(distance) / 1.5 - 2.0).exp())) as f32
                    }
                    _ => 1e-30,
                };
                let chance =
                    (weights[here.weight as usize] * weights[there.weight as usize] * nearness).sqrt();
                let either = |total: f32| (1.0 - (1.0 - f64::from(total)) * (1.0 - f64::from(chance))) as f32;
                total = Some(total.map_or(chance, either));
            }
        }
        earlier.extend(lexemes.last());
    }
    Ok(total.unwrap_or(NO_PAIR))
}
