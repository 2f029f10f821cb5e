//! The properties that the stored formats rest on. How values behave in SQL is compared with PostgreSQL, in e2e/.

use proptest::prelude::*;

use crate::*;

struct Session(Style);

impl Environment for Session {
    fn style(&self) -> &Style {
        &self.0
    }

    fn now(&self) -> Result<i64> {
        Ok(0)
    }

    fn check_room(&self, _: usize) -> Result<()> {
        Ok(())
    }

    fn type_name(&self, ty: Type) -> String {
        ty.0.to_string()
    }

    fn name_of(&self, _: Type, number: i64) -> Result<String> {
        Ok(number.to_string())
    }

    fn number_of(&self, _: Type, _: &str) -> Result<i64> {
        Err(unsupported("a name"))
    }
}

fn session() -> Session {
    Session(Style { zone: Zone::parse("America/New_York").unwrap(), ..Style::default() })
}

fn value(text: &str, ty: Type) -> Value {
    text::read(text, ty, &session()).unwrap()
}

fn all_types() -> Vec<Type> {
    let plain =
        BUILTIN_TYPES.iter().map(|builtin| builtin.ty).filter(|ty| ![Type::CHAR, Type::VOID].contains(ty));
    plain.flat_map(|ty| [Some(ty), ty.array()]).flatten().collect()
}

#[test]
fn keys_sort_as_postgresql_sorts_and_equal_values_share_one() {
    for (ty, ranks) in [
        (
            Type::NUMERIC,
            "-Infinity<-100<-1.01<-1=-1.00<-0.001<0=0.0<0.001<0.01<1=1.000<1.5<10<1e20<Infinity<NaN",
        ),
        (Type::FLOAT8, "-Infinity<-1<-0=0<1e-300<2<Infinity<NaN"),
        (Type::INT8, "-9223372036854775808<-257<-256<-1<0<255<256<9223372036854775807"),
        (Type::BPCHAR, "= <a=a  <a b<b"),
        (Type::CITEXT, "a=A<B<é=É"),
        (Type::BYTEA, r"\x<\x00<\x0000<\x0001<\x01<\xff"),
        (Type::INTERVAL, "-1 day<0<1 day=24:00<30 days=1 mon"),
        (Type::JSONB, r#"[]<null<"a"<1=1.0<false<[2]<[1,1]<{}<{"b":1,"a":2}={"a":2,"b":1}"#),
        (Type::INET, "10.0.0.0/8<10.0.0.1/8<10.0.0.0/24<10.0.0.1<::1"),
        (Type::TSVECTOR, "<a=a a<b<ab<a:2<a:1A<a:1=a:1,1<a b"),
        (Type(1007), "{}<{1}<{1,2}<{1,NULL}<{2}<{NULL}"),
    ] {
        let keys = |rank: &str| rank.split('=').map(|text| key::of([&value(text, ty)])).collect::<Vec<_>>();
        let keys: Vec<_> = ranks.split('<').map(keys).collect();
        assert!(keys.iter().all(|same| same.iter().all(|key| *key == same[0])), "{ranks}");
        assert!(keys.is_sorted_by(|one, next| one[0] < next[0] && !next[0].starts_with(&one[0])), "{ranks}");
    }
}

#[test]
fn the_stored_formats_have_not_changed() {
    let values = [
        Value::Null,
        true.into(),
        value("-300", Type::INT4),
        value("1.5", Type::FLOAT8),
        value("-12.50", Type::NUMERIC),
        value("é ", Type::BPCHAR),
        value("1 mon 2 days 3 us", Type::INTERVAL),
        value(r#"{"a":[1]}"#, Type::JSONB),
        value("{a,NULL}", Type::TEXT_ARRAY),
    ];
    let mut stored = Vec::new();
    values.iter().for_each(|value| row::write(&mut stored, value));
    let row =
        "000203d70404000000000000f83f0606041efb0806c3a920050204060a147b2261223a205b315d7d0c0e02040207026100";
    assert_eq!(hex::encode(stored), row);
    let key = "020101017dfed401bff800000000000001037efdcecdcaff01c3a90001800000000000000000000283baec0003\
        0106810161000581010305810131000101610002000181028101";
    assert_eq!(hex::encode(key::of(&values)), key);
    let vector = "0000001100000002006100fffdfff8fff7016200ffff";
    assert_eq!(hex::encode(value("a:1A,2 b", Type::TSVECTOR).bytes()), vector);
    let query = "0000000402040002020101000062000108016100";
    assert_eq!(hex::encode(value("a:*A <2> !b", Type::TSQUERY).bytes()), query);
}

#[test]
fn a_document_without_words_can_be_interrupted() {
    let stop = || Err(unsupported("going on"));
    let made = search::Vector::of_document(&"<!--".repeat(100), search::Configuration::Simple, &stop);
    assert_eq!(made.err(), stop().err());
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(3000))]

    #[test]
    fn any_text_can_be_searched_and_has_its_own_words(
        text in r#"([-+.:/@_~&;#<>!|()*'"\\ é\u{301}]|[a-c1e]{1,3}|<->|<script>| or |the){0,14}"#,
    ) {
        use search::{Configuration::English, Operator, Query, Vector};
        let tick = &|| Ok(());
        let document = Vector::of_document(&text, English, tick).unwrap();
        let vector = Vector::of(&document);
        let phrase = Query::of_words(&text, Operator::Phrase(1), English, tick).unwrap();
        prop_assert_eq!(search::matches(&vector, &phrase, tick), Ok(!vector.lexemes().is_empty()));
        let web = Query::of_web_search(&text, English, tick).unwrap();
        for query in Query::parse(&text, Some(English), tick).into_iter().chain([web]) {
            prop_assert!(search::matches(&vector, &query, tick).is_ok());
            prop_assert!(search::rank(&vector, &query, search::DEFAULT_WEIGHTS, 63, tick).unwrap() >= 0.0);
            prop_assert_eq!(Query::parse(&query.to_string(), None, tick).unwrap().to_string(), query.to_string());
        }
    }

    #[test]
    fn any_input_is_refused_or_comes_back_the_same_from_every_format(
        ty in prop::sample::select(all_types()),
        text in r#"(2024-02-29|10:00:00| day|[-+.:e0-9]{1,7}|[ ,"{}\[\]/TPZ\\é]|NULL|inf|BC){1,6}"#,
        bytes in prop::collection::vec(prop_oneof![0..3u8, any::<u8>()], 0..20),
    ) {
        let session = session();
        let _ = row::Reader(&bytes).value();
        let _ = temporal::template::read(&text, "YYYY-MM-DD HH:MI:SS.US TZH", &session.0.zone);
        let _ = pattern::Regex::new(&text, "").map(|regex| regex.find_all(&text).count());
        for value in [text::read(&text, ty, &session), binary::read(&bytes, ty, &session)].into_iter().flatten() {
            let (key, mut stored, mut binary) = (key::of([&value]), Vec::new(), Vec::new());
            row::write(&mut stored, &value);
            binary::write(&mut binary, &value, ty, &session).unwrap();
            let written = text::write(&value, ty, &session).unwrap();
            let read = [row::Reader(&stored).value(), binary::read(&binary, ty, &session), text::read(&written, ty, &session)];
            for back in read {
                prop_assert_eq!(back.map(|back| key::of([&back])), Ok(key.clone()), "{}", written);
            }
        }
    }
}
