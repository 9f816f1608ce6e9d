//! CEL's syntax and standard functions.

use super::*;

#[test]
fn the_whole_syntax_is_read() {
    let headers = r#"{"content-type":"json","a.b":{"if":1}}"#;
    assert_eq!(matches("payload.`content-type` == 'json'", headers), Ok(true));
    assert_eq!(matches("has(payload.`a.b`.if) && !has(payload.`x y`)", headers), Ok(true));
    all_hold(&[
        "[1].all(payload, payload == 1 && .payload.amount == 150) && .size('ab') == 2",
        "['ab'].all(math, math.size() == 2) && [{'protobuf': {'Duration': 1}}].all(google, \
         google.protobuf.Duration == 1)",
        "type(timestamp(0)) == google.protobuf.Timestamp",
        "type(duration('1s')) == .google.protobuf.Duration && type(int) == type",
        "r'\\n' == '\\\\n' && '''a\nb''' == 'a\\nb' && b'\\xff' == b'\\377' // and a comment",
        &format!("{}true{}", "(".repeat(32), ")".repeat(32)),
        &format!("{}true", "false ? false : ".repeat(24)),
    ]);
}

#[test]
fn integers_stay_in_range() {
    all_hold(&[
        "-7 / 2 == -3 && -7 % 2 == -1 && 7u / 2u == 3u && payload.big - 1u < payload.big",
        "int(-1.9) == -1 && uint(1.9) == 1u && int('-12') == -12 && int(3u) == 3",
        "1.0 / 0.0 == double('Infinity') && string(-1.0 / 0.0) == '-Infinity'",
        "0.0 / 0.0 != 0.0 / 0.0 && 0.0 == -0.0 && 1u == 1.0 && -1 < 1u",
        "9007199254740993 > 9007199254740992 && 9007199254740993 == 9007199254740992.0",
        "!({9007199254740993: 1}[?9007199254740992.0].hasValue()) && {1u: 'a'}[1.0] == 'a'",
    ]);
    all_fail(&[
        ("-9223372036854775808 / -1", "overflows"),
        ("-9223372036854775808 % -1", "overflows"),
        ("-(-9223372036854775808)", "overflows"),
        ("0u - 1u", "overflows"),
        ("payload.big * payload.big", "overflows"),
        ("1u % 0u", "divides by zero"),
        ("1 + 1u", "not defined"),
        ("1.5 % 1.0", "not defined"),
        ("int(9223372036854775807.0)", "overflows"),
        ("int(0.0 / 0.0)", "overflows"),
        ("uint(-1)", "overflows"),
        ("double('1e999')", "overflows"),
        ("int('1.5')", "cannot convert"),
        ("bool('yes')", "cannot convert"),
        ("string(b'\\xff')", "cannot convert"),
    ]);
}

#[test]
fn a_timestamp_is_read_in_utc_unless_a_zone_is_given() {
    let late = "timestamp('2026-01-01T23:30:00.25-05:00')";
    for (getter, in_utc, in_new_york) in [
        ("getFullYear", 2026, 2026),
        ("getMonth", 0, 0),
        ("getDate", 2, 1),
        ("getDayOfMonth", 1, 0),
        ("getDayOfYear", 1, 0),
        ("getDayOfWeek", 5, 4),
        ("getHours", 4, 23),
        ("getMinutes", 30, 30),
        ("getSeconds", 0, 0),
        ("getMilliseconds", 250, 250),
    ] {
        all_hold(&[
            &format!("{late}.{getter}() == {in_utc}"),
            &format!("{late}.{getter}('America/New_York') == {in_new_york}"),
            &format!("{late}.{getter}('-05:00') == {in_new_york}"),
        ]);
    }
    all_hold(&[
        &format!("string({late}) == '2026-01-02T04:30:00.25Z'"),
        "timestamp(0).getMinutes('-00:20') == 40 && timestamp(0).getHours('') == 0",
        "timestamp('2026-12-15T16:00:00Z').getHours('America/Vancouver') == 9",
        "timestamp('9999-12-31T23:59:59Z').getFullYear('Asia/Tokyo') == 10000",
        "timestamp('0001-01-01T00:00:00Z').getFullYear('America/Lima') == 0",
        "timestamp('2016-12-31T23:59:60.5Z') == timestamp('2016-12-31T23:59:59.5Z')",
        "int(timestamp('1969-12-31T23:59:59.5Z')) == -1",
        "string(timestamp('0001-01-01T00:00:00Z')) == '0001-01-01T00:00:00Z'",
    ]);
    all_fail(&[
        ("timestamp('2026-01-01')", "such as"),
        ("timestamp(0).getHours('Berlin')", "such as"),
        ("timestamp(0).getHours('+24:00')", "such as"),
        ("timestamp('0001-01-01T00:00:00+01:00')", "overflows"),
        ("timestamp('9999-12-31T23:59:59Z') + duration('1s')", "overflows"),
        ("timestamp('2400-01-01T00:00:00Z') - timestamp(0)", "overflows"),
    ]);
}

#[test]
fn durations_are_exact_and_read_whole() {
    all_hold(&[
        "duration('1h30m') == duration('+90m') && duration('-1.5h') == duration('-5400s')",
        "duration('.5s') == duration('500ms') && duration('1µs') == duration('1000ns')",
        "duration('0') == duration('0s') && duration('4.35s') == duration('4350ms')",
        "string(duration('-9223372036854775808ns')) == '-9223372036.854775808s'",
        "string(duration('-0.5s')) == '-0.5s' && string(duration('100s')) == '100s'",
        "duration('61.234s').getMilliseconds() == 234 && duration('61.9s').getSeconds() == 61",
        "duration('-150m').getHours() == -2 && duration('2h').getMinutes() == 120",
    ]);
    for malformed in ["", "1", "1h30", "1d", "1s later", "1h-5m", "s", ".s", "1.2.3s", "1e3s"] {
        all_fail(&[(&format!("duration('{malformed}')"), "such as")]);
    }
    all_fail(&[
        ("duration('9223372036854775808ns')", "overflows"),
        (&format!("duration('-{0}h{0}h')", "9".repeat(60)), "overflows"),
        ("duration('2000000h') + duration('2000000h')", "overflows"),
    ]);
}

#[test]
fn random_durations_and_timestamps_survive_being_text() {
    let mut rng = fastrand::Rng::with_seed(1);
    let source = "duration(string(duration(payload.span))) == duration(payload.span) && \
        cel.bind(at, timestamp(0) + duration(payload.span), timestamp(string(at)) == at && \
        at - timestamp(0) == duration(payload.span))";
    let filter = Filter::compile(source).unwrap();
    for _ in 0..2000 {
        let payload = format!(r#"{{"span":"{}ns"}}"#, rng.i64(..) >> rng.u32(..64));
        assert_eq!(on(&payload, |input| filter.matches(input)), Ok(true), "{payload}");
    }
}

#[test]
fn patterns_mean_what_they_do_in_re2() {
    for (pattern, matching, other) in [
        (r"^\d+$", "42", "٤٢"),
        (r"^\D$", "٤", "4"),
        (r"^\w{1,500}$", "a_1", "é"),
        (r"^[^\W\d]$", "a", "1"),
        (r"^\s$", "\t", "\u{a0}"),
        (r"^\S$", "\u{b}", " "),
        (r"\bcaf\b", "café", "cafe"),
        (r"caf\B", "cafe", "café"),
        (r"^\Qa.b*\E+$", "a.b**", "axb"),
        (r"^\Q(", "(", "Q"),
        (r"^\101\0$", "A\0", "101"),
        (r"^{id}$", "{id}", "id"),
        (r"^a{,2}$", "a{,2}", "aa"),
        (r"^a{2}b{1,}$", "aab", "ab"),
        (r"^\<a\>$", "<a>", "a"),
        (r"^[a&&b]$", "&", "c"),
        (r"^[+--]$", ",", "a"),
        (r"^[[a]$", "[", "]"),
        (r"^[]a-c-]$", "]", "d"),
        (r"^[\d-x]$", "-", "a"),
        (r"^[\x41-\x{43}[:digit:]]$", "B", "D"),
        (r"^\p{^Greek}\pL$", "aβ", "βa"),
        (r"(?i)^é(?P<n>.)$", "Éa", "É\n"),
        // These are not RE2, but have always been accepted.
        (r"(?x) ^ a{ 2 } $ # [", "aa", "a"),
        (r"^\u00e9\u{e9}$", "éé", "ee"),
    ] {
        let source = format!("payload.matches(r'{pattern}')");
        for (text, expected) in [(matching, true), (other, false)] {
            let payload = serde_json::to_string(text).unwrap();
            assert_eq!(matches(&source, &payload), Ok(expected), "{pattern} on {text}");
        }
    }
    for pattern in [r"(a)\1", "a(?=b)", "[a", r"\p{Nothing}", "[z-a]", r"\C"] {
        let error = Filter::compile(&format!("payload.matches(r'{pattern}')")).unwrap_err();
        assert!(error.to_string().contains("bad pattern"), "{pattern}: {error}");
    }
}

#[test]
fn every_pattern_that_the_regex_crate_takes_is_still_accepted() {
    let mut rng = fastrand::Rng::with_seed(2);
    let parts: Vec<_> =
        r"\ [ ] ^ - && { } , 1 7 d w b Q E p x é ( ) ? * | : [: :]".split(' ').collect();
    let mut accepted = 0;
    for _ in 0..4000 {
        let source: String = (0..rng.usize(1..8)).map(|_| *rng.choice(&parts).unwrap()).collect();
        let is_accepted = pattern::Pattern::compile(&source).is_ok();
        assert!(is_accepted || regex::Regex::new(&source).is_err(), "{source}");
        accepted += usize::from(is_accepted);
    }
    assert!(accepted > 1000, "{accepted}");
}
