//! CEL's standard extensions.

use super::*;

#[test]
fn string_functions_count_code_points() {
    all_hold(&[
        "'Zoë'.lowerAscii() == 'zoë' && 'Zoë'.upperAscii() == 'ZOë' && 'Zoë'.reverse() == 'ëoZ'",
        "'añb'.charAt(1) == 'ñ' && 'añb'.charAt(3) == ''",
        "'añbñ'.indexOf('ñ') == 1 && 'añbñ'.indexOf('ñ', 2) == 3 && 'añb'.indexOf('x') == -1",
        "'añbñ'.lastIndexOf('ñ') == 3 && 'añbñ'.lastIndexOf('ñ', 2) == 1",
        "'ñña'.lastIndexOf('a', 1) == -1 && 'añ'.lastIndexOf('') == 2 && 'añ'.indexOf('', 2) == 2",
        "'añbñ'.substring(1, 3) == 'ñb' && 'añb'.substring(2) == 'b' && 'a'.substring(1) == ''",
        "'a-b-c'.replace('-', '') == 'abc' && 'a-b-c'.replace('-', '+', 1) == 'a+b-c'",
        "'añ'.replace('', '.') == '.a.ñ.' && 'aa'.replace('a', 'b', 0) == 'aa'",
        "event_type.split('.') == ['order', 'paid'] && ',a,'.split(',') == ['', 'a', '']",
        "'a b c'.split(' ', 2) == ['a', 'b c'] && 'a b'.split(' ', 0) == []",
        "'añb'.split('') == ['a', 'ñ', 'b'] && 'añb'.split('', 2) == ['a', 'ñb']",
        "''.split('') == [] && ''.split(',') == [''] && 'a'.split('', 0) == []",
        "payload.items.map(i, i.sku).join(', ') == 'a, b' && ['a', 'b'].join() == 'ab'",
        "'\\u2003 a\\u200b\\n'.trim() == 'a\\u200b'",
        r#"strings.quote('é\'"\\\a\n') == r'''"é'\"\\\a\n"'''"#,
        "base64.encode(bytes('hé')) == 'aMOp' && base64.encode(b'a') == 'YQ=='",
        "base64.decode('YQ==') == b'a' && base64.decode('Y\\nQ') == b'a'",
    ]);
    all_fail(&[
        ("'añ'.charAt(3)", "out of range"),
        ("'añ'.indexOf('a', -1)", "out of range"),
        ("'añ'.substring(2, 1)", "out of range"),
        ("'a'.split(1)", "`split` on string and int is not defined"),
        ("[1].join()", "list of strings"),
        ("base64.decode('*')", "not base64"),
    ]);
}

#[test]
fn format_fills_each_kind_of_clause() {
    for (template, values, expected) in [
        ("%s: %d%%", "payload.id, payload.amount", "o-1: 150%"),
        ("%.2f %f %.0f %.0f", "payload.price, 1, 0.5, 1.5", "2.50 1.000000 0 2"),
        ("%.1f %.0f", "payload.big, -3", "18446744073709551615.0 -3"),
        ("%e %.1e %.0e", "1234.5, -0.012, 1e100", "1.234500e+03 -1.2e-02 1e+100"),
        ("%x %X %o %b %b", "-255, 255u, 8, 5, true", "-ff FF 10 101 1"),
        ("%x %X", "'é', b'\\x0a'", "c3a9 0A"),
        ("%f %s", "1.0 / 0.0, 0.0 / 0.0", "Infinity NaN"),
        ("%s", "[null, 1.0, {9: int, 10: duration('1m')}]", "[null, 1, {10: 60s, 9: int}]"),
        ("%s", "b'\\xff\\xfea\\xff'", "\u{fffd}a\u{fffd}"),
    ] {
        let result = apply(&format!("'{template}'.format([{values}])"), ORDER);
        assert_eq!(result, Ok(format!("\"{expected}\"")), "{template}");
    }
    all_fail(&[
        ("'%s %s'.format([1])", "more clauses"),
        ("'%q'.format([1])", "bad clause"),
        ("'50%'.format([1])", "bad clause"),
        ("'%d'.format(['a'])", "does not take"),
        ("'%.101f'.format([1.0])", "precision"),
    ]);
}

#[test]
fn optionals_stand_for_what_may_be_missing() {
    all_hold(&[
        "payload.?id.orValue('none') == 'o-1' && payload.?none.orValue('none') == 'none'",
        "!payload.?none.deeper[0].hasValue() && payload.?items[1].sku.value() == 'b'",
        "payload.?customer.hasValue() && !payload.customer.?id.hasValue()",
        "payload.?customer.?id.or(attributes[?'region']) == optional.of('eu')",
        "!payload.items[?2].hasValue() && has(payload.?items[0].n) && !has(payload.?none.n)",
        "optional.of(1).orValue(1 / 0) == 1 && optional.of(1).or(1 / 0).value() == 1",
        "payload.?amount.optMap(n, n * 2).value() == 300 && !payload.?no.optMap(n, 1 / 0).hasValue()",
        "payload.?items.optFlatMap(items, items.last()).n.value() == 3 && ![].first().hasValue()",
        "[0, 0.0, '', b'', [], {}, null, false].all(x, !optional.ofNonZeroValue(x).hasValue())",
        "optional.ofNonZeroValue([0]).hasValue() && type(optional.none()) == optional_type",
        "optional.unwrap([payload.?none, payload.?id]) == [optional.of('o-1')].unwrapOpt()",
        "optional.none() != optional.of(null) && optional.of([1]) != optional.of([2])",
    ]);
    let source = "{?'id': payload.?id, ?'no': payload.?no, 'null': payload.?no, 'one': \
        optional.of(1), 'list': [?payload.?no, ?payload.?amount]}";
    assert_eq!(apply(source, ORDER).unwrap(), r#"{"id":"o-1","list":[150],"null":null,"one":1}"#);
    all_fail(&[
        ("payload.?none.value()", "orValue"),
        ("payload.?customer.id", "no such field"),
        ("payload.id.orValue('')", "expected an optional"),
        ("[?1]", "expected an optional"),
        ("optional.of(1).optFlatMap(n, n)", "expected an optional"),
        ("optional.of(optional.of(1))", "within an optional"),
    ]);
}

#[test]
fn math_works_on_any_json_number() {
    all_hold(&[
        "math.greatest(payload.price, payload.amount, 3u) == 150 && math.least([2, -1.5]) == -1.5",
        "math.ceil(payload.price) == 3 && math.ceil(payload.amount) == 150",
        "math.floor(-2.5) == -3 && math.round(-2.5) == -3 && math.trunc(-2.5) == -2",
        "math.abs(-2) == 2 && math.sign(-0.5) == -1 && math.sign(0.0) == 0 && math.sqrt(16) == 4",
        "math.isNaN(math.sqrt(-1)) && math.isInf(1.0 / 0.0) && math.isFinite(payload.amount)",
        "math.bitAnd(6, 3) == 2 && math.bitOr(6u, 3u) == 7u && math.bitXor(6, -1) == math.bitNot(6)",
        "math.bitShiftLeft(1, 4) == 16 && math.bitShiftRight(-1, 63) == 1",
        "math.bitShiftLeft(1, 64) == 0 && math.bitShiftRight(payload.big, 4294967296) == 0",
    ]);
    all_fail(&[
        ("math.least([])", "one or more numbers"),
        ("math.least('a', 'b')", "one or more numbers"),
        ("math.abs(-9223372036854775808)", "overflows"),
        ("math.bitShiftLeft(1, -1)", "negative"),
        ("math.bitOr(1, 1u)", "not defined"),
    ]);
}

#[test]
fn lists_can_be_sorted_cut_and_treated_as_sets() {
    all_hold(&[
        "[3, 1.5, 2u].sort() == [1.5, 2, 3] && ['b', 'a'].sort() == ['a', 'b'] && [].sort() == []",
        "payload.items.sortBy(i, -i.n).map(i, i.sku) == ['b', 'a']",
        "['bb', 'c', 'aa'].sortBy(s, size(s)) == ['c', 'bb', 'aa']",
        "[1, 1.0, 'a', [1], [1]].distinct() == [1, 'a', [1]] && [1, 2].reverse() == [2, 1]",
        "[1, [2, [3]], []].flatten() == [1, 2, [3]] && [[1, [2]]].flatten(9) == [1, 2]",
        "[[1]].flatten(0) == [[1]] && lists.range(4).slice(1, 3) == [1, 2]",
        "sets.contains([1, 2], [2.0]) && !sets.contains([1], [1, 2]) && sets.contains([], [])",
        "sets.equivalent([1, 1, 2], [2, 1]) && !sets.equivalent([1, 2], [1])",
        "sets.intersects([1, 2], [2, 3]) && !sets.intersects([1], [])",
    ]);
    all_fail(&[
        ("[1, 'a'].sort()", "compared"),
        ("[1.0, 0.0 / 0.0].sort()", "compared"),
        ("[1].sortBy(n, [n])", "compared"),
        ("[1].slice(0, 2)", "out of range"),
        ("[1].flatten(-1)", "negative"),
        ("lists.range(-1)", "negative"),
    ]);
}

#[test]
fn loops_take_two_variables_and_values_can_be_named() {
    all_hold(&[
        "payload.items.all(at, item, item.n > at) && attributes.exists(k, v, k + v == 'regioneu')",
        "[5, 1].existsOne(at, n, at == n) && [5, 6].transformList(at, n, at > 0, n + at) == [7]",
        "{'a': 1, 'b': 2}.transformMap(k, v, v > 1, v * 2) == {'b': 4}",
        "['a'].transformMap(at, s, s) == {0: 'a'}",
        "payload.items.transformMapEntry(_, i, {i.sku: i.n}) == {'b': 3, 'a': 1}",
        "cel.bind(n, payload.amount, cel.bind(n, n + 1, [1].all(one, n == 150 + one)))",
        "cel.bind(unused, payload.none, true)",
    ]);
    all_fail(&[
        ("[1, 2].transformMapEntry(_, n, {'same': n})", "same key twice"),
        ("[1].transformMapEntry(_, n, n)", "expected a map"),
        ("cel.bind(n, payload.none, n)", "no such field"),
    ]);
}

#[test]
fn no_function_panics_on_any_arguments() {
    let mut rng = fastrand::Rng::with_seed(3);
    let values = "[null, true, 0, 1, -1, 3, 9223372036854775807, -9223372036854775808, 1u, \
        18446744073709551615u, 0.5, -0.0, 1e308, 5e-324, 0.0 / 0.0, 1.0 / 0.0, '', 'é', 'añ😀b', \
        '%s%.3e', '%é%.', '%.100f%x', '1.5h', '-99:00', 'Asia/Tokyo', b'', b'\\xff', [], [1, 0.5], \
        ['é', 'a'], [[1], []], [optional.none()], {}, {1: 2}, optional.of(1), int, \
        timestamp('0001-01-01T00:00:00Z'), timestamp('9999-12-31T23:59:59Z'), \
        duration('-9223372036854775808ns')]";
    let values = Program::compile(values).unwrap();
    on("", |input| {
        let Ok(Value::List(values)) = Evaluator::new(input).eval(&values.root) else { panic!() };
        let pairs = || values.iter().flat_map(|a| values.iter().map(move |b| (a, b)));
        for function in library::Function::all() {
            let mut answers = 0;
            for ((a, b), count) in function
                .arity
                .clone()
                .take(3)
                .flat_map(|count| pairs().map(move |pair| (pair, count)))
            {
                // Later arguments are often of the same kind as the second.
                let mut later = || if rng.bool() { b } else { &values[rng.usize(..values.len())] };
                let args = [a, b, later(), later()].map(Value::clone);
                answers +=
                    usize::from(function.call(&args[..count], &mut Default::default()).is_ok());
            }
            assert!(answers > 0, "{} never had a result", function.name);
        }
    });
}
