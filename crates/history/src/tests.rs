//! The checker finds each kind of anomaly, and passes what is allowed.

use crate::Outcome::{Committed, Failed, Unknown};
use crate::*;

/// `x+1` appends to list x, and `x=12` reads [1, 2] from it.
fn steps(text: &str) -> Vec<Step> {
    let step = |word: &str| {
        let key = (0, word.as_bytes()[0].into());
        let values: Vec<u64> = word[2..].bytes().map(|digit| (digit - b'0').into()).collect();
        if &word[1..2] == "+" { Step::Append(key, values[0]) } else { Step::Read(key, values) }
    };
    text.split_whitespace().map(step).collect()
}

type Row<'a> = (std::ops::Range<u64>, &'a str, Outcome);

fn verdict(rows: &[Row], last: &str, reads: Reads) -> String {
    let transaction = |(time, text, outcome): &Row| Transaction {
        steps: steps(text),
        outcome: *outcome,
        began: time.start,
        ended: time.end,
    };
    let lists = steps(last).into_iter().map(|step| match step {
        Step::Read(key, list) => (key, list),
        Step::Append(..) => panic!("{last}"),
    });
    let result =
        crate::check::check(&rows.iter().map(transaction).collect::<Vec<_>>(), &lists.collect(), reads);
    result.map_or_else(
        |anomaly| format!("{anomaly:?}").chars().take_while(char::is_ascii_alphabetic).collect(),
        |_| "sound".into(),
    )
}

#[test]
fn each_anomaly_is_found_and_named() {
    let cases: &[(&str, &[Row], &str, &str)] = &[
        ("overlapping", &[(1..4, "x+1 x=1", Committed), (2..3, "x= y=", Committed)], "x=1", "sound"),
        ("late unknown", &[(1..2, "x+1", Unknown), (3..4, "x+2 x=2", Committed)], "x=21", "sound"),
        ("absent unknown", &[(1..2, "x+1 y+2", Unknown), (3..4, "x+3", Failed)], "", "sound"),
        ("lost", &[(1..2, "x+1", Committed), (3..4, "x+2", Committed)], "x=2", "Lost"),
        ("run twice", &[(1..2, "x+1", Unknown)], "x=11", "Spurious"),
        ("failed, yet there", &[(1..2, "x+1", Failed)], "x=1", "Resurrected"),
        ("half", &[(1..2, "x+1 y+2", Unknown)], "x=1", "Torn"),
        ("read, then gone", &[(1..4, "x+1", Unknown), (2..3, "x=1", Committed)], "", "Diverged"),
        ("own write unseen", &[(1..2, "x+1 x=", Committed)], "x=1", "Incoherent"),
        ("own write foreseen", &[(1..2, "x=1 x+1", Committed)], "x=1", "Incoherent"),
        (
            "stale read",
            &[(1..2, "x+1", Committed), (3..4, "y+2", Committed), (5..6, "x=", Committed)],
            "x=1 y=2",
            "Cycle",
        ),
        ("read of the future", &[(1..2, "x=1", Committed), (3..4, "x+1", Unknown)], "x=1", "Cycle"),
        ("write skew", &[(1..4, "x= y+1", Committed), (2..3, "y= x+2", Committed)], "x=2 y=1", "Cycle"),
        ("skew in doubt", &[(1..4, "x= y+1", Unknown), (2..3, "y= x+2", Committed)], "x=2 y=1", "Cycle"),
        ("own writes reversed", &[(1..2, "x+1 x+2", Committed)], "x=21", "Incoherent"),
        (
            "crossed writes",
            &[(1..4, "x+1 y+2", Committed), (2..3, "x+3 y+4", Committed)],
            "x=13 y=42",
            "Cycle",
        ),
        ("read in between", &[(1..4, "x+1 x+2", Committed), (2..3, "x=1", Committed)], "x=12", "Cycle"),
    ];
    for (name, rows, last, expected) in cases {
        assert_eq!(verdict(rows, last, Reads::Current), *expected, "{name}");
    }
}

#[test]
fn allowing_stale_reads_excuses_only_transactions_that_do_not_write() {
    let after_a_write = |text| [(1..2, "x+1", Committed), (3..4, text, Committed)];
    assert_eq!(verdict(&after_a_write("x="), "x=1", Reads::MayBeStale), "sound");
    assert_eq!(verdict(&after_a_write("x= y+2"), "x=1 y=2", Reads::MayBeStale), "Cycle");
}
