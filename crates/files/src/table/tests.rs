//! What CSVs are read as.

use proptest::prelude::*;

use super::*;

/// The new table's columns, and the rows as they would be sent.
fn read_with(text: &str, layout: Layout) -> anyhow::Result<String> {
    let file = crate::text::decode(text.as_bytes(), None)?;
    let sheet = Sheet::open(&file, layout)?;
    let columns = columns::survey(&sheet, &[], layout.decimal_mark)?;
    let mut lines = vec![columns.iter().map(Column::definition).collect::<Vec<_>>().join(",")];
    for row in sheet.rows()? {
        lines.push(
            columns
                .iter()
                .zip(row?.fields)
                .map(|(column, field)| column.for_copy(&field))
                .collect::<Vec<_>>()
                .join(","),
        );
    }
    Ok(lines.join("/").replace('"', ""))
}

fn read(text: &str) -> String {
    read_with(text, Layout::default()).unwrap_or_else(|error| error.to_string())
}

#[test]
fn a_sheet_reads_the_same_however_it_was_saved() {
    for text in [
        "id,name,price\n1,\"a,\nb\",1234.5\n2,,-3",
        "id;name;price\r\n1;\"a,\r\nb\";1234,5\r\n2;;-3\r\n",
        "sep=;\nid;name;price\n1;\"a,\nb\";1.234,5\n2;;-3\n",
        "id\tname\tprice\t\r\n1\t\"a,\nb\"\t1,234.5\t\r\n2\t\t-3\t\r\n",
        "Price list,,\n,,\n id , name ,price\n\n1,\"a,\nb\", 1 234.5 \n , , \n2,,-3\n\n",
        "id,name,price\r1,\"a,\nb\",1234.5\r2,,-3\r",
        "Price list\n\nid|name|price\n1|\"a,\nb\"|1234.5\n2||−3\n",
    ] {
        assert_eq!(read(text), "id INTEGER,name TEXT,price REAL/1,a,\nb,1234.5/2,,-3", "{text:?}");
    }
}

#[test]
fn a_column_is_text_unless_another_type_loses_nothing() {
    for (value, ty) in [
        ("007", "TEXT"),
        ("+48123", "TEXT"),
        ("12345678901234567890", "TEXT"),
        ("0.12345678901234567891", "TEXT"),
        ("192.168.100.200", "TEXT"),
        ("555 123 456", "TEXT"),
        ("12E3", "TEXT"),
        ("01/02/2024", "TEXT"),
        ("2024-01-02 10:00:00+02", "TEXT"),
        ("1.234", "REAL"),
        ("1e-7", "REAL"),
        ("TRUE", "BOOLEAN"),
        ("2024-01-02", "DATE"),
        ("2024-01-02T10:00:00", "TIMESTAMP"),
    ] {
        assert_eq!(read(&format!("a\n{value}")), format!("a {ty}/{value}"));
    }
}

#[test]
fn what_is_ambiguous_or_broken_is_refused_with_its_line() {
    for (text, start) in [
        ("a;b\n\nx;1,234\n", "line 3: 1,234 may be a fraction or thousands"),
        ("a,b\n\"x\ny\",1\n\n2,3,4\n5,6", "line 5 has 3 fields, but the header on line 1 has 2"),
        ("a,b\n1,2\n3,\"x\n4,5\n", "line 3: a quote is left open"),
        ("1,x\n2,y\n", "line 1 has 1, which looks like data"),
        ("price\n1,5\n2,5\n", "line 2 has 1, which looks like data"),
        ("Who,,What\na,b,c\nx,y,z", "line 1 has no name for column 2"),
        ("a,b\nx,1\nTotal:,1\n", "line 3 looks like a total"),
        ("a,A\n", "line 1: two columns are named A"),
        ("\n\n", "it has no header"),
    ] {
        assert!(read(text).starts_with(start), "{text:?}: {}", read(text));
    }
    let layout = Layout { header_line: Some(0), decimal_mark: Some(','), ..Layout::default() };
    assert_eq!(read_with("x;1,234\ny;2", layout).unwrap(), "column1 TEXT,column2 REAL/x,1.234/y,2");
    assert_eq!(read_with("sep=;\n1;2\n", layout).unwrap(), "column1 INTEGER,column2 INTEGER/1,2");
    assert_eq!(
        read("a,b\n\"1,2\",9007199254740993\n\"3,10\",1.5"),
        "a TEXT,b TEXT/1,2,9007199254740993/3,10,1.5"
    );
    assert_eq!(read("a, b\nx, y\nz, "), "a TEXT,b TEXT/x,y/z,");
    assert_eq!(read("a;b\n0,5;1,234"), "a REAL,b REAL/0.5,1.234");
}

proptest! {
    #[test]
    fn any_text_is_read_or_refused(text in "(sep=|[a01,;.\" \r\né−-]){0,30}") {
        prop_assert!(!read(&text).is_empty());
    }
}
