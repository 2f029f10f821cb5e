//! What a CSV's values mean. A new column is text unless every value reads as another type and loses nothing.

use anyhow::{Context, bail, ensure};
use dunlin_sql::{SqlType, convert, quote_name, types};

use super::sheet::Sheet;

const MARKS: [char; 2] = ['.', ','];
/// SQLite's limit.
const MAX_COLUMNS: usize = 2000;

#[derive(Clone)]
pub(super) struct Declared {
    pub name: String,
    pub ty: SqlType,
    pub is_required: bool,
}

pub(super) struct Column {
    pub declared: Declared,
    /// The column's decimal mark, if it holds numbers.
    decimal_mark: Option<char>,
}

/// What all of a column's values so far have in common.
#[derive(Clone, Default)]
struct Evidence {
    has_values: bool,
    /// How the column's values read with each of [`MARKS`] as the decimal mark.
    readings: [Reading; 2],
    /// The first line and value that the two marks make different numbers of.
    ambiguous: Option<(u64, String)>,
    has_comma: bool,
    other_than_bool: bool,
    other_than_date: bool,
    other_than_timestamp: bool,
}

#[derive(Clone, Copy, Default)]
struct Reading {
    has_failed: bool,
    has_fraction: bool,
    /// An integer that a REAL column would round.
    has_long_integer: bool,
    /// Grouped by dots or spaces, as addresses and telephone numbers are too.
    has_doubtful_groups: bool,
}

/// With a point, and no grouping. A leading zero or plus makes it a code.
fn number(text: &str, mark: char) -> Option<String> {
    let (sign, digits) = text.strip_prefix(['-', '−']).map_or(("", text), |digits| ("-", digits));
    let (whole, fraction) = digits.split_at(digits.find([mark, 'e', 'E']).unwrap_or(digits.len()));
    let groups: Vec<&str> = whole.split(['.', ',', ' ', '\'', '\u{a0}', '\u{202f}']).collect();
    let is_grouped_well = groups.len() == 1
        || (1..=3).contains(&groups[0].len()) && groups[1..].iter().all(|group| group.len() == 3);
    let is_whole = groups.concat().bytes().all(|byte| byte.is_ascii_digit())
        && (whole == "0" || whole.starts_with(|c| c != '0'));
    let plain = format!("{sign}{}{}", groups.concat(), fraction.replacen(mark, ".", 1));
    (is_grouped_well && is_whole && fraction != mark.to_string() && plain.parse::<f64>().is_ok())
        .then_some(plain)
}

fn is_stored_as_written(text: &str, ty: SqlType) -> bool {
    convert::from_text(text, ty)
        .is_ok_and(|stored| stored == convert::Stored::Text(text.replace('T', " ").into()))
}

impl Evidence {
    fn add(&mut self, line: u64, text: &str, is_new: bool) {
        let numbers = [0, 1]
            .map(|place| (!self.readings[place].has_failed).then(|| number(text, MARKS[place])).flatten());
        for ((reading, number), mark) in self.readings.iter_mut().zip(&numbers).zip(MARKS) {
            let is_fraction = number.as_ref().is_some_and(|number| number.contains(['.', 'e', 'E']));
            // Without a point, what is too long for an integer or has an E in it is more likely a code.
            let is_exact = |number: &String| match number.contains('.') {
                true => convert::from_text(number, SqlType::Numeric).is_ok(),
                false => number.parse::<i64>().is_ok() || number.contains("e-") || number.contains("e+"),
            };
            reading.has_failed |= if is_new {
                !number.as_ref().is_some_and(is_exact)
            } else {
                number.is_none() && text.contains(MARKS) && text.parse::<f64>().is_err()
            };
            reading.has_failed |= number.is_none() && mark == ',' && text.contains('.');
            reading.has_fraction |= is_fraction;
            reading.has_long_integer |= number
                .as_ref()
                .and_then(|number| number.parse::<i64>().ok())
                .is_some_and(|whole| whole.unsigned_abs() > 1 << 53);
            reading.has_doubtful_groups |=
                text.contains(|c: char| c != mark && !c.is_ascii_alphanumeric() && !",-+−".contains(c));
        }
        if matches!(&numbers, [Some(a), Some(b)] if a != b) && self.ambiguous.is_none() {
            self.ambiguous = Some((line, text.to_owned()));
        }
        self.has_values = true;
        self.has_comma |= text.contains(',');
        self.other_than_bool |= !["true", "false"].iter().any(|word| text.eq_ignore_ascii_case(word));
        self.other_than_date = self.other_than_date || !is_stored_as_written(text, SqlType::Date);
        self.other_than_timestamp =
            self.other_than_timestamp || !is_stored_as_written(text, SqlType::Timestamp);
    }

    /// The place in [`MARKS`] of the only mark that fits, if the values show it.
    fn proven_mark(&self) -> Option<usize> {
        (0..2).find(|&place| {
            !self.readings[place].has_failed
                && self.readings[place].has_fraction
                && self.readings[1 - place].has_failed
        })
    }

    /// `given` is the user's mark, and `known` the one that other columns show.
    fn mark(
        &self,
        given: Option<usize>,
        known: Option<usize>,
        delimiter: u8,
    ) -> anyhow::Result<Option<usize>> {
        if let Some(given) = given {
            return Ok((!self.readings[given].has_failed).then_some(given));
        }
        Ok(match (self.readings.map(|reading| reading.has_failed), &self.ambiguous) {
            ([true, true], _) => None,
            // Between commas, "1,2" is more often a list or a slip than a fraction.
            ([true, false], _) => (delimiter != b',').then_some(1),
            ([false, false], Some(_)) if known.is_some() => known,
            ([false, false], Some((line, value))) if self.has_comma || delimiter == b';' => {
                bail!(
                    "line {line}: {value} may be a fraction or thousands; name the decimal mark with --decimal . or --decimal ,"
                )
            }
            _ => Some(0),
        })
    }

    fn ty(&self, mark: Option<usize>) -> SqlType {
        match mark.map(|place| self.readings[place]) {
            _ if !self.has_values => SqlType::Text,
            Some(Reading { has_fraction: true, has_long_integer: true, .. }) => SqlType::Text,
            Some(Reading { has_fraction: true, .. }) => SqlType::Float,
            Some(Reading { has_doubtful_groups: false, .. }) => SqlType::Int8,
            _ if !self.other_than_bool => SqlType::Bool,
            _ if !self.other_than_date => SqlType::Date,
            _ if !self.other_than_timestamp => SqlType::Timestamp,
            _ => SqlType::Text,
        }
    }
}

fn is_number(ty: SqlType) -> bool {
    matches!(ty, SqlType::Int2 | SqlType::Int4 | SqlType::Int8 | SqlType::Float | SqlType::Numeric)
}

fn declarations(sheet: &Sheet<'_>, existing: &[Declared]) -> anyhow::Result<Vec<Declared>> {
    ensure!(
        sheet.names.len() <= MAX_COLUMNS,
        "it has {} columns, and a table can have {MAX_COLUMNS}",
        sheet.names.len()
    );
    let mut found: Vec<Declared> = Vec::new();
    for (place, name) in sheet.names.iter().enumerate() {
        let name = if name.is_empty() { format!("column{}", place + 1) } else { name.clone() };
        // A table of a Postgres cell can have two columns whose names differ only in case.
        let is_exact = existing.iter().any(|column| column.name == name);
        let is_named = |column: &&Declared| {
            if is_exact { column.name == name } else { column.name.eq_ignore_ascii_case(&name) }
        };
        ensure!(
            !found.iter().any(|column| is_named(&column)),
            "line {}: two columns are named {name}",
            sheet.header_line
        );
        let known = if sheet.header_line == 0 { existing.get(place) } else { existing.iter().find(is_named) };
        let new = existing.is_empty().then(|| Declared {
            name: name.clone(),
            ty: SqlType::Text,
            is_required: false,
        });
        found.push(known.cloned().or(new).with_context(|| {
            let names: Vec<&str> = existing.iter().map(|column| &*column.name).collect();
            format!(
                "line {}: the table has no column {name}, only {}",
                sheet.header_line.max(1),
                names.join(", ")
            )
        })?);
    }
    Ok(found)
}

/// Reads every row. `existing` is empty for a new table.
pub(super) fn survey(
    sheet: &Sheet<'_>,
    existing: &[Declared],
    decimal_mark: Option<char>,
) -> anyhow::Result<Vec<Column>> {
    let (declared, is_new) = (declarations(sheet, existing)?, existing.is_empty());
    let mut evidence = vec![Evidence::default(); declared.len()];
    let mut last = None;
    for row in sheet.rows()? {
        let row = last.insert(row?);
        for ((evidence, column), field) in evidence.iter_mut().zip(&declared).zip(&row.fields) {
            if (is_new || is_number(column.ty)) && !field.trim().is_empty() {
                evidence.add(row.line, field.trim(), is_new);
            }
        }
    }
    if let Some(total) = last.filter(|last| sheet.is_guessed && last.is_a_total()) {
        bail!(
            "line {} looks like a total; remove it, or pass --header-line {} to import it as a row",
            total.line,
            sheet.header_line
        );
    }
    let given = MARKS.iter().position(|mark| Some(*mark) == decimal_mark);
    let known = evidence
        .iter()
        .filter_map(Evidence::proven_mark)
        .find(|&place| MARKS[place] != char::from(sheet.delimiter));
    let column = |(mut declared, evidence): (Declared, &Evidence)| {
        let mark = evidence.mark(given, known, sheet.delimiter)?;
        if is_new {
            declared.ty = evidence.ty(mark);
        }
        Ok(Column {
            decimal_mark: mark.filter(|_| is_number(declared.ty)).map(|place| MARKS[place]),
            declared,
        })
    };
    declared.into_iter().zip(&evidence).map(column).collect()
}

impl Column {
    pub fn definition(&self) -> String {
        let ty = match self.declared.ty {
            SqlType::Int8 => "INTEGER".into(),
            SqlType::Float => "REAL".into(),
            other => types::name(other).to_uppercase(),
        };
        format!("{} {ty}", quote_name(&self.declared.name))
    }

    /// PostgreSQL's INTEGER and REAL have only half the bits of SQLite's.
    pub fn postgres_definition(&self) -> String {
        match self.declared.ty {
            SqlType::Int8 => format!("{} BIGINT", quote_name(&self.declared.name)),
            SqlType::Float => format!("{} DOUBLE PRECISION", quote_name(&self.declared.name)),
            _ => self.definition(),
        }
    }

    pub fn is_text(&self) -> bool {
        matches!(self.declared.ty, SqlType::Text | SqlType::Unknown)
    }

    /// In COPY's CSV format. An empty field is NULL, except in a text column that cannot hold one.
    pub fn for_copy(&self, field: &str) -> String {
        let is_text = self.is_text();
        let field = if is_text { field } else { field.trim() };
        match self.decimal_mark.and_then(|mark| number(field, mark)) {
            Some(number) => number,
            None if field.is_empty() && !(is_text && self.declared.is_required) => String::new(),
            None => format!("\"{}\"", field.replace('"', "\"\"")),
        }
    }
}
