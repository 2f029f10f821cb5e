//! Reading dates and times. A date that is all numbers and does not begin with its year is read as month, day, year.

use dunlin_sql::zone::Zone;

use super::{
    DAY, DAY_NAMES, HOUR, INFINITY, MINUS_INFINITY, MINUTE, MONTH_NAMES, SECOND, UNIX_EPOCH, check_timestamp,
    date_of, from_local, timestamp_to_date, to_local,
};
use crate::{Environment, Result, Type, bail, error, text};

const MAX_BYTES: usize = 128;
/// The common abbreviations, each with its hours east of Greenwich. They stand for one offset all the year.
const ABBREVIATIONS: [(&str, i8); 20] = [
    ("z", 0),
    ("zulu", 0),
    ("est", -5),
    ("edt", -4),
    ("cst", -6),
    ("cdt", -5),
    ("mst", -7),
    ("mdt", -6),
    ("pst", -8),
    ("pdt", -7),
    ("wet", 0),
    ("bst", 1),
    ("cet", 1),
    ("cest", 2),
    ("eet", 2),
    ("eest", 3),
    ("msk", 3),
    ("jst", 9),
    ("aest", 10),
    ("aedt", 11),
];

/// Reads a zone as `AT TIME ZONE` does, where a number is a POSIX offset and so counts westwards.
pub fn zone_named(name: &str) -> Result<Zone> {
    let zone = match ABBREVIATIONS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
        Some((_, hours)) => Zone::parse(&hours.to_string()),
        None if name.starts_with(|c: char| c.is_ascii_digit() || c == '+' || c == '-') => {
            Zone::parse(&format!("UTC{name}"))
        }
        None => Zone::parse(name),
    };
    zone.ok_or_else(|| error!(INVALID_PARAMETER_VALUE, "time zone \"{name}\" not recognized"))
}

/// What has been read so far.
#[derive(Default)]
struct Parts<'a> {
    /// The numbers of the date, as they were written.
    numbers: Vec<&'a str>,
    month: Option<i64>,
    /// The hour, the minute, and the microseconds in that minute.
    clock: Option<[i64; 3]>,
    /// Microseconds east of Greenwich.
    offset: Option<i64>,
    zone: Option<&'a str>,
    is_afternoon: Option<bool>,
    is_before_christ: bool,
    /// For `today` and its like, how many days from now.
    days_ahead: Option<i64>,
}

fn digits(text: &str) -> Option<i64> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse::<i32>().ok())?.map(i64::from)
}

fn is_name(names: &[&str], word: &str) -> Option<usize> {
    let is_it = |name: &&str| name.eq_ignore_ascii_case(word) || name[..3].eq_ignore_ascii_case(word);
    names.iter().position(is_it)
}

/// Splits `1:02:03`, or `010203`, in three. What is left out is zero.
fn clock_parts(text: &str) -> Option<[&str; 3]> {
    let mut parts: Vec<&str> = match text.find('.').unwrap_or(text.len()) {
        _ if text.contains(':') => text.split(':').collect(),
        length @ (3 | 4) => vec![&text[..length - 2], &text[length - 2..]],
        6 => vec![&text[..2], &text[2..4], &text[4..]],
        _ => vec![text],
    };
    parts.resize(parts.len().max(3), "0");
    parts.try_into().ok()
}

impl<'a> Parts<'a> {
    fn read(&mut self, word: &'a str, is_time: bool) -> Option<()> {
        match word.as_bytes() {
            [] => Some(()),
            [sign @ (b'+' | b'-'), ..] => {
                let [hours, minutes, seconds] = clock_parts(&word[1..])?.map(digits);
                let offset = hours? * HOUR + minutes? * MINUTE + seconds? * SECOND;
                self.offset.replace(if *sign == b'-' { -offset } else { offset }).is_none().then_some(())
            }
            [b't', b'0'..=b'9', ..] => self.read_clock(&word[1..]),
            [b'0'..=b'9', ..] => {
                let has_date = self.numbers.len() + usize::from(self.month.is_some()) >= 3;
                let length = word.find(|c: char| !c.is_ascii_digit()).unwrap_or(word.len());
                if word[length..].starts_with(':') || has_date || is_time && length == word.len() {
                    return self.read_clock(word);
                }
                let t = word
                    .as_bytes()
                    .windows(3)
                    .position(|three| matches!(three, [b'0'..=b'9', b't', b'0'..=b'9']));
                let (date, rest) =
                    word.split_at(t.map(|at| at + 1).or(word.find(['+', 'z'])).unwrap_or(word.len()));
                self.read_date(date).and_then(|()| self.read(rest, is_time))
            }
            _ if word.split('-').next().is_some_and(|first| is_name(&MONTH_NAMES, first).is_some()) => {
                self.read_date(word)
            }
            _ => self.read_name(word),
        }
    }

    fn read_name(&mut self, word: &'a str) -> Option<()> {
        match word {
            "am" | "pm" => self.is_afternoon = Some(word == "pm"),
            "bc" | "ad" => self.is_before_christ = word == "bc",
            "yesterday" => self.days_ahead = Some(-1),
            "today" => self.days_ahead = Some(0),
            "tomorrow" => self.days_ahead = Some(1),
            "allballs" => self.clock = Some([0; 3]),
            "at" | "on" | "t" => {}
            _ if is_name(&DAY_NAMES, word).is_some() => {}
            _ => self.zone.replace(word).is_none().then_some(())?,
        }
        Some(())
    }

    fn read_date(&mut self, date: &'a str) -> Option<()> {
        if matches!(date.len(), 6 | 8) && digits(date).is_some() && self.numbers.is_empty() {
            let (year, rest) = date.split_at(date.len() - 4);
            self.month = digits(&rest[..2]);
            self.numbers = vec![
                if year.len() == 4 { year } else { &rest[2..] },
                if year.len() == 4 { &rest[2..] } else { year },
            ];
            return Some(());
        }
        for part in date.split(['-', '/', '.']) {
            match is_name(&MONTH_NAMES, part) {
                Some(place) => self.month.replace(place as i64 + 1).is_none().then_some(())?,
                None => self.numbers.push(digits(part).map(|_| part)?),
            }
        }
        Some(())
    }

    /// The time may have an offset, a zone or `pm` against it.
    fn read_clock(&mut self, word: &'a str) -> Option<()> {
        let (clock, rest) = word
            .split_at(word.find(|c: char| !c.is_ascii_digit() && c != ':' && c != '.').unwrap_or(word.len()));
        let [hour, minute, second] =
            clock_parts(clock).filter(|_| clock.len() > 2 && self.clock.is_none())?;
        // Two parts with a fraction are minutes and seconds.
        let [hour, minute, second] =
            if minute.contains('.') { ["0", hour, minute] } else { [hour, minute, second] };
        let (whole, fraction) = second.split_once('.').unwrap_or((second, ""));
        let micros = (format!("0.{fraction}0").parse::<f64>().ok()? * 1e6).round_ties_even() as i64;
        self.clock = Some([digits(hour)?, digits(minute)?, digits(whole)? * SECOND + micros]);
        self.read(rest, false)
    }

    /// The year, the month and the day, which may be out of range.
    fn date(&self) -> Option<[i64; 3]> {
        let (year, month, day) = match (&self.numbers[..], self.month) {
            (&[year, month, day], None) if year.len() > 2 => (year, digits(month)?, day),
            (&[month, day, year], None) => (year, digits(month)?, day),
            (&[year, day], Some(month)) if year.len() > 2 => (year, month, day),
            (&[day, year], Some(month)) => (year, month, day),
            _ => return None,
        };
        let year = match digits(year)? {
            short if year.len() <= 2 && !self.is_before_christ => {
                short + if short < 70 { 2000 } else { 1900 }
            }
            0 => i64::MAX,
            year if self.is_before_christ => 1 - year,
            year => year,
        };
        Some([year, month, digits(day)?])
    }

    /// The microseconds since midnight, unless a field is out of range.
    fn time(&self) -> Option<i64> {
        let [hour, minute, micros] = self.clock.unwrap_or_default();
        let hour = self.is_afternoon.map_or(Some(hour), |is_afternoon| {
            (hour <= 12).then_some(hour % 12 + 12 * i64::from(is_afternoon))
        })?;
        Some(hour * HOUR + minute * MINUTE + micros)
            .filter(|&time| minute < 60 && micros < 61 * SECOND && time <= DAY)
    }
}

/// The microseconds of a timestamp that is written as PostgreSQL writes one, less its offset, and that offset in hours if there
/// is one. Dumps and drivers use this form, and reading it directly is many times quicker.
fn read_iso(text: &str) -> Option<(i64, Option<i64>)> {
    let (head, rest) = text.split_at_checked(19)?;
    let &[_, _, _, _, b'-', _, _, b'-', _, _, b' ', _, _, b':', _, _, b':', _, _] = head.as_bytes() else {
        return None;
    };
    let [year, month, day, hour, minute, second] =
        [0..4, 5..7, 8..10, 11..13, 14..16, 17..19].map(|part| digits(head.get(part)?));
    let (fraction, offset) = rest.split_at(rest.find(['+', '-']).unwrap_or(rest.len()));
    let micros = match fraction.strip_prefix('.') {
        Some(places) => digits(places)? * 10i64.pow(6usize.checked_sub(places.len())? as u32),
        None => fraction.is_empty().then_some(0)?,
    };
    let hours = match offset.len() {
        0 => None,
        3 => Some(offset.parse::<i64>().ok().filter(|hours| hours.abs() < 16)?),
        _ => return None,
    };
    let time = hour.filter(|hour| *hour < 24)? * HOUR
        + minute.filter(|minute| *minute < 60)? * MINUTE
        + second.filter(|second| *second < 60)? * SECOND;
    Some((date_of(year.filter(|year| *year > 0)?, month?, day?)? * DAY + time + micros, hours))
}

/// Reads a `date`, a `time`, a `timestamp` or a `timestamptz`.
pub(crate) fn parse(given: &str, ty: Type, environment: &dyn Environment) -> Result<i64> {
    match (ty, read_iso(given)) {
        (Type::TIMESTAMP, Some((local, _))) => return check_timestamp(Some(local)),
        (Type::TIMESTAMPTZ, Some((local, Some(hours)))) => {
            return check_timestamp(Some(local - hours * HOUR));
        }
        _ => {}
    }
    let name = if ty == Type::TIMESTAMPTZ {
        text::builtin_name(ty)
    } else {
        ty.builtin().map_or("", |builtin| builtin.name)
    };
    let invalid = || error!(INVALID_DATETIME_FORMAT, "invalid input syntax for type {name}: \"{given}\"");
    let overflow = || error!(DATETIME_FIELD_OVERFLOW, "date/time field value out of range: \"{given}\"");
    let (zone, trimmed) = (&environment.style().zone, text::trim(given));
    if trimmed.len() > MAX_BYTES || !trimmed.is_ascii() {
        return Err(invalid());
    }
    let lower = trimmed.to_ascii_lowercase();
    let of_local = |local: i64| match ty {
        Type::DATE => timestamp_to_date(local),
        Type::TIME => local.rem_euclid(DAY),
        _ => local,
    };
    match lower.as_str() {
        "infinity" if ty != Type::TIME => return Ok(INFINITY),
        "-infinity" if ty != Type::TIME => return Ok(MINUS_INFINITY),
        "epoch" if ty != Type::TIME => return Ok(of_local(UNIX_EPOCH)),
        "now" if ty == Type::TIMESTAMPTZ => return environment.now(),
        "now" => return to_local(environment.now()?, zone).map(of_local),
        _ => {}
    }
    let mut parts = Parts::default();
    lower
        .split(|c| text::is_space(c) || c == ',')
        .try_for_each(|word| parts.read(word, ty == Type::TIME))
        .ok_or_else(invalid)?;
    let unknown_zone =
        |error| if parts.zone.is_some_and(|zone| zone.contains('/')) { error } else { invalid() };
    let own_zone = parts.zone.map(zone_named).transpose().map_err(unknown_zone)?;
    if parts.offset.is_some_and(|offset| offset.abs() >= 16 * HOUR) {
        bail!(INVALID_TIME_ZONE_DISPLACEMENT, "time zone displacement out of range: \"{given}\"");
    }
    let time = parts.time().ok_or_else(overflow)?;
    let date = match (parts.date(), parts.days_ahead) {
        (Some([year, month, day]), None) => date_of(year, month, day).ok_or_else(overflow)?,
        (None, Some(days)) if parts.numbers.is_empty() => {
            timestamp_to_date(to_local(environment.now()?, zone)?) + days
        }
        (None, None) if ty == Type::TIME && parts.numbers.is_empty() => 0,
        _ => return Err(invalid()),
    };
    match (ty, parts.offset) {
        (Type::DATE, _) => Ok(date),
        (Type::TIME, _) => parts.clock.map(|_| time).ok_or_else(invalid),
        (Type::TIMESTAMP, _) => check_timestamp(Some(date * DAY + time)),
        (_, Some(offset)) => check_timestamp(Some(date * DAY + time - offset)),
        (_, None) => from_local(check_timestamp(Some(date * DAY + time))?, own_zone.as_ref().unwrap_or(zone)),
    }
}
