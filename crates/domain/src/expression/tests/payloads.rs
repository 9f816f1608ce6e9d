//! Reading and writing JSON.

use super::*;

#[test]
fn random_doubles_pass_unchanged() {
    let mut rng = fastrand::Rng::with_seed(1);
    let copy = Transform::compile("payload.n").unwrap();
    let same = Filter::compile("payload.n == double(payload.text)").unwrap();
    for round in 0..6000 {
        let n = match round % 3 {
            0 => f64::from_bits(rng.u64(..)),
            1 => rng.f64() * 1000.0,
            _ => rng.u64(..) as f64,
        };
        // JavaScript writes the shortest digits, with or without an exponent.
        for text in [format!("{n}"), format!("{n:e}")].iter().filter(|_| n.is_finite()) {
            on(&format!(r#"{{"n":{text},"text":"{n:e}"}}"#), |input| {
                let written = String::from_utf8(copy.apply(input).unwrap()).unwrap();
                assert_eq!(written.parse::<f64>().unwrap().to_bits(), n.to_bits(), "{text}");
                assert_eq!(same.matches(input), Ok(true), "{text}");
            });
        }
    }
}

#[test]
fn whatever_javascript_writes_can_be_read() {
    for (payload, source) in [
        ("\u{feff}{\"a\":1}", "payload.a == 1"),
        (r#"{"cut":"a\ud83d","a":1}"#, "payload.a == 1 && payload.cut == 'a\\ufffd'"),
        (r#""\ude00\ud83d\ud83d\ude00\ud83d\u0041""#, "payload == '\\ufffd\\ufffd😀\\ufffdA'"),
        (r#"{"\ud800":1,"":2,"\u0000":3}"#, "size(payload) == 3 && payload[''] == 2"),
        (r#"{"a":1,"a":2}"#, "payload == {'a': 2}"),
        ("[-0,-0.0,0]", "payload.map(n, 1.0 / n < 0) == [true, true, false]"),
        ("[5e-324,1e-999]", "payload[0] > 0 && payload[1] == 0"),
        ("[1.7976931348623157e+308,1e999]", "payload.map(n, math.isInf(n)) == [false, true]"),
        ("9007199254740993", "payload == 9007199254740993 && payload != 9007199254740992"),
        ("[9223372036854775808,-9223372036854775809]", "payload.map(n, type(n)) == [uint, double]"),
        ("100000000000000000000", "payload == 1e20"),
        (" \t\r\n[ 1 , { \"a\" : [ ] } ]\n", "payload == [1, {'a': []}]"),
    ] {
        assert_eq!(matches(source, payload), Ok(true), "{payload}");
    }
}

#[test]
fn json_in_another_encoding_is_an_error_and_not_a_silent_miss() {
    let (filter, attributes) = (Filter::compile("payload.a == 1").unwrap(), BTreeMap::new());
    let latin1 = filter.matches(&Input::new("", &attributes, b"{\"a\":1,\"b\":\"\xe9\"}"));
    assert!(latin1.unwrap_err().to_string().contains("UTF-8"));
    assert_eq!(filter.matches(&Input::new("", &attributes, b"\x89PNG")), Ok(false));
}

#[test]
fn a_payload_may_nest_to_any_depth() {
    for (start, end, levels) in [("[", "]", 100_000), (r#"{"a":"#, "}", 50_000)] {
        let deep = format!("{}1{}", start.repeat(levels), end.repeat(levels));
        assert!(apply("payload", &deep).unwrap() == deep);
        assert_eq!(matches("size(payload) == 1 && payload == payload", &deep), Ok(true));
        assert!(apply("'%s'.format([payload])", &deep).unwrap_err().to_string().contains("deep"));
        for broken in [&deep[..deep.len() - 1], &format!("{deep},"), &format!("[{deep},?")] {
            assert_eq!(apply("payload", broken), Err(EvalError(Fault::NotJson)));
        }
        assert_eq!(matches("payload.a == 2", &format!(r#"{{"a":{deep},"a":2}}"#)), Ok(true));
    }
}

#[test]
fn damaged_documents_are_read_as_serde_json_reads_them() {
    let mut rng = fastrand::Rng::with_seed(2);
    let whole = r#"{"a":[1,-20.5,3E+2,true,false,null,[],{}],"é\n\/\u00e9":{"b":"\"\\\b\f\r\t"}}"#;
    let spare: Vec<char> = "{}[],:\"\\-+.0eEu \n\u{1}é".chars().collect();
    let (copy, mut valid) = (Transform::compile("payload").unwrap(), 0);
    for _ in 0..20_000 {
        let mut text: Vec<char> = whole.chars().collect();
        for _ in 0..rng.usize(..3) {
            let at = rng.usize(..text.len());
            text.splice(at..at + rng.usize(..2), rng.bool().then(|| *rng.choice(&spare).unwrap()));
        }
        let text: String = text.into_iter().collect();
        let ours = on(&text, |input| copy.apply(input)).ok();
        let ours = ours.map(|json| serde_json::from_slice::<serde_json::Value>(&json).unwrap());
        assert_eq!(ours, serde_json::from_str(&text).ok(), "{text}");
        valid += usize::from(ours.is_some());
    }
    assert!((5000..19_000).contains(&valid), "{valid}");
}
