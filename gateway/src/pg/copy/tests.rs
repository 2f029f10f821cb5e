//! COPY's formats.

use bytes::BytesMut;
use proptest::prelude::*;

use super::decode::{Decoder, Row};
use super::*;

fn copy(options: &str) -> Arc<Copy> {
    match parse(&format!("COPY t FROM STDIN {options}")).unwrap() {
        Kind::CopyIn(copy) => copy,
        other => panic!("{other:?}"),
    }
}

fn decode(copy: &Copy, bytes: &[u8], part_bytes: usize) -> Result<Vec<Row>, Failure> {
    let (mut decoder, mut rows) = (Decoder::new(copy), Vec::new());
    bytes.chunks(part_bytes).try_for_each(|part| decoder.feed(part, &mut rows))?;
    decoder.finish(&mut rows).map(|()| rows)
}

fn formats() -> impl Strategy<Value = &'static str> {
    prop::sample::select(
        &[
            "",
            "WITH DELIMITER AS ',' NULL AS '-'",
            "CSV",
            r"(FORMAT csv, QUOTE '''', ESCAPE E'\\', NULL 'N')",
        ][..],
    )
}

#[test]
fn a_csv_may_have_a_byte_order_mark_crlf_and_no_last_line_break() {
    let rows = decode(&copy("CSV"), "\u{feff}\"a\r\",\r\n\"\",\"b\"\"\"".as_bytes(), 1).unwrap();
    assert_eq!(rows, [[Some(b"a\r".to_vec()), None], [Some(Vec::new()), Some(b"b\"".to_vec())]]);
    assert_eq!(decode(&copy("CSV"), b"a,\"b\n", 9).unwrap_err().sqlstate, "22P04");
}

#[test]
fn files_and_programs_are_out_of_reach() {
    for sql in ["COPY t FROM 'file'", "COPY t TO PROGRAM 'true'", "COPY (SELECT 1) TO 'x'"] {
        assert_eq!(parse(sql).unwrap_err().sqlstate, "42501");
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]
    #[test]
    fn rows_come_back_as_they_were_written(
        options in formats(),
        rows in prop::collection::vec(prop::collection::vec(prop::option::of("[N,.\"'\\\\\t\r\né]{0,4}".prop_map(String::into_bytes)), 1..3), 0..4),
        part_bytes in 1..9usize,
    ) {
        let (copy, mut bytes) = (copy(options), BytesMut::new());
        rows.iter().for_each(|row| copy.put_line(&mut bytes, row.iter().map(Option::as_deref)));
        prop_assert_eq!(decode(&copy, &bytes, part_bytes).unwrap(), rows);
    }

    #[test]
    fn any_data_decodes_the_same_however_it_is_cut(
        options in prop_oneof![formats(), Just("BINARY")],
        bytes in prop::collection::vec(prop::sample::select(&b"\0\0\0\x01\xff\\.\n\r\",x7"[..]), 0..40),
    ) {
        let bytes = [SIGNATURE, &[0; 8], &bytes].concat();
        prop_assert_eq!(decode(&copy(options), &bytes, 1), decode(&copy(options), &bytes, 100));
    }

    #[test]
    fn no_statement_panics(rest in r"( t | \* |[(),]| FROM | TO | STDIN | STDOUT |SELECT 1| CSV | NULL |''| public\.){0,9}") {
        let parsed = parse(&format!("COPY {rest}"));
        prop_assert!(parsed.is_err() || rest.contains("STD"));
    }
}
