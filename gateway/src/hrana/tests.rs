//! What no real client sends. The end-to-end tests have those that do.

use proptest::prelude::*;
use proptest::sample::Index;
use ring::hmac;

use super::baton::Baton;
use super::messages::{Encoding, Value};
use super::{http, websocket};

const STEP: &str = r#"{"condition":{"type":"not","cond":{"type":"ok","step":0}},"stmt":{"sql":"?","args":[{"type":"blob","base64":"AA=="}]}}"#;

fn key(secret: u8) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, &[secret])
}

#[test]
fn values_keep_every_bit_in_json() {
    for json in [
        r#"{"type":"integer","value":"-9223372036854775808"}"#,
        r#"{"type":"float","value":0.30000000000000004}"#,
    ] {
        assert_eq!(serde_json::to_string(&serde_json::from_str::<Value>(json).unwrap()).unwrap(), json);
    }
    assert!(serde_json::from_str::<Value>(r#"{"type":"integer","value":"9223372036854775808"}"#).is_err());
}

#[test]
fn conditions_nested_without_end_are_refused() {
    let nested = r#"{"type":"not","cond":"#.repeat(100_000);
    let body = format!(r#"{{"requests":[{{"type":"batch","batch":{{"steps":[{{"condition":{nested}"#);
    assert!(http::count_requests(Encoding::Json, body.as_bytes()).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2000))]
    #[test]
    fn a_mutated_message_is_read_or_refused(changes in prop::collection::vec((any::<Index>(), any::<u8>()), 0..3)) {
        let batch = format!(r#"{{"type":"batch","stream_id":1,"batch":{{"steps":[{STEP}]}}}}"#);
        let mutated = |mut bytes: Vec<u8>| {
            changes.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            bytes
        };
        let results = [
            http::count_requests(Encoding::Json, &mutated(format!(r#"{{"requests":[{batch}]}}"#).into())).map(|count| count == 1),
            http::count_requests(Encoding::Protobuf, &mutated(b"\x12\x07\x12\x05\x0a\x03\x0a\x01?".into())).map(|count| count == 1),
            websocket::is_request(Encoding::Json, &mutated(format!(r#"{{"type":"request","request_id":1,"request":{batch}}}"#).into())),
            websocket::is_request(Encoding::Protobuf, &mutated(b"\x12\x06\x08\x01\x12\x02\x08\x01".into())),
        ];
        for result in results {
            prop_assert!(result == Ok(true) || !changes.is_empty() && result.err().is_none_or(|failure| failure.sqlstate == "08P01"));
        }
    }

    #[test]
    fn a_baton_is_good_only_whole_and_for_its_own_cell(at: Index, replacement in "[A-Za-z0-9é]") {
        let text = Baton::default().sign(&key(1));
        prop_assert!(Baton::verify(&text, &key(1)).is_ok() && Baton::verify(&text, &key(2)).is_err());
        let at = at.index(text.len());
        let forged = format!("{}{replacement}{}", &text[..at], &text[at + 1..]);
        prop_assert_eq!(Baton::verify(&forged, &key(1)).is_ok(), forged == text);
    }
}
