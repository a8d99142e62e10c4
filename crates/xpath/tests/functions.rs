//! The functions beyond XPath 1.0, lists as variables, tables, and advice on later syntax.

use minview_xml::{Document, NodeId};
use minview_xpath::{
    Bindings, Evaluation, Expr, Prefixes, Stopped, Value, evaluate, format_number, table_rows,
};

const SAMPLE: &str = "<r><t p='4'>Big SALE</t><t p='2'>a\tb\\n\n</t><t p='-9' q='('>Ἐνθάδε</t></r>";

fn bindings() -> Bindings {
    let strings = |texts: &[&str]| Expr::list(texts.iter().map(|t| Expr::string(t)).collect());
    let variables = [
        ("none", strings(&[])),
        ("texts", strings(&["4", "2.0", "'\"", "-9"])),
        (
            "numbers",
            Expr::list([2.0, -9.0, 7.0].map(Expr::number).into()),
        ),
    ];
    Bindings {
        namespaces: [("re".into(), "http://exslt.org/regular-expressions".into())].into(),
        variables: variables.map(|(name, list)| (name.into(), list)).into(),
    }
}

/// The value as text, or the error. It also checks that the query is the same once printed.
fn outcome(query: &str) -> Result<String, String> {
    let expr = Expr::parse(query, &bindings()).map_err(|error| error.to_string())?;
    assert_eq!(reparsed(&expr), expr);
    Ok(match evaluate(&expr, &Document::parse(SAMPLE).unwrap()) {
        Value::Nodes(nodes) => format!("{} nodes", nodes.len()),
        Value::Number(number) => format_number(number),
        Value::String(text) => text,
        Value::Boolean(value) => value.to_string(),
    })
}

fn reparsed(expr: &Expr) -> Expr {
    let mut prefixes = Prefixes::default();
    let text = prefixes.print(expr);
    let bindings = Bindings {
        namespaces: prefixes.into_namespaces(),
        ..Bindings::default()
    };
    Expr::parse(&text, &bindings).unwrap()
}

#[track_caller]
fn assert_values(cases: &[(&str, &str)]) {
    for (query, expected) in cases {
        assert_eq!(outcome(query).as_deref(), Ok(*expected), "{query}");
    }
}

#[track_caller]
fn assert_refused(cases: &[(&str, &str)]) {
    for (query, words) in cases {
        let error = outcome(query).expect_err(query);
        assert!(error.contains(words), "{query}: {error}");
    }
}

#[test]
fn strings_and_numbers() {
    assert_values(&[
        ("lower-case(//t)", "big sale"),
        ("upper-case('straße ﬁ')", "STRASSE FI"),
        ("ends-with(//t, 'LE') and ends-with(//none, '')", "true"),
        ("string-length(normalize-unicode('e\u{301}'))", "1"),
        ("string-length(normalize-unicode('é', ' nfd '))", "2"),
        ("normalize-unicode('ﬁ', 'NFKC')", "fi"),
        ("normalize-unicode('e\u{301}', '')", "e\u{301}"),
        ("fold(//t[3])", "ενθαδε"),
        ("fold('Straße ΟΔΟΣ οδός İ ㎒')", "strasse οδοσ οδοσ i mhz"),
        ("abs(//t[3]/@p)", "9"),
        ("string-join(//@p, ', ')", "4, 2, -9"),
        ("string-join(//@p)", "42-9"),
        ("string-join(//none, '+')", ""),
        (
            "concat(min(//@p), ' ', max(//@p), ' ', avg(//@p))",
            "-9 4 -1",
        ),
        (
            "concat(min(//none), max(//@*), min(//t | //@p), avg(//none))",
            "NaNNaNNaNNaN",
        ),
    ]);
    assert_refused(&[("normalize-unicode('a', 'NFX')", "NFKD")]);
}

#[test]
fn patterns_are_in_the_dialect_of_xpath() {
    // Each pattern with its flags, a text that it matches and one that it does not.
    for (pattern, flags, yes, no) in [
        (r"^\i\c*$", "", "a:b-1", "1a"),
        (r"^\w+$", "", "aé+1", "a_b"),
        (r"\s", "", "\r", "\u{A0}"),
        (r"\d", "", "٣", "½"),
        (r"\p{IsGreek}\P{IsBasicLatin}", "", "αβ", "αb"),
        (r"\p{IsLatin-1Supplement}", "", "é", "e"),
        (r"[\p{Zl}\p{IsHighSurrogates}]", "", "\u{2028}", "a"),
        (r"\p{Cn}", "", "\u{378}", "a"),
        (r"[a-z-[aeiou]]", "", "b", "e"),
        (r"[^a-c-[x]]", "", "y", "xb"),
        (r"[a-z-[b-y-[m]]]", "", "m", "n"),
        (r"^[-a][a-][a-c-e][+--[+]]$", "", "----", "--d-"),
        (r"[a&&b^~~]", "", "&", "c"),
        (r"a.b", "", "a b", "a\rb"),
        (r"a.b", "s", "a\nb", "ab"),
        (r"a$", "", "a", "a\n"),
        (r"^$", "m", "é\n\né\n", "é\nb\n"),
        (r"\n^", "m", "a\nb", "a\n"),
        (r"\n$", "m", "a\n\n", "a\n"),
        (r"^b$", "m", "a\nb\n", "a\rb"),
        (r"[A-Z-[IO]]", "i", "\u{212A}", "o"),
        (r"[^q]", "i", "r", "Q"),
        (r"\p{Lu}", "i", "M", "m"),
        (r"a \ s [ ] # b", "x", "a\t #b", "a\t#b"),
        (r"a.[ ", "qix", "A.[ ", "ab[ "),
        (r"^(?:ab){2,3}?$", "", "ababab", "ab"),
        (r"^*a|", "q", "^*a|", "a"),
    ] {
        for (text, expected) in [(yes, "true"), (no, "false")] {
            assert_values(&[(
                &format!("matches('{text}', '{pattern}', '{flags}')"),
                expected,
            )]);
        }
    }
    assert_values(&[
        ("matches('', '')", "true"),
        ("matches('a', '^*a$?')", "true"),
        ("matches('a', 'a{2000000000}')", "false"),
        ("matches('\u{E000}', '[^\\p{Cn}\\p{Co}]')", "false"),
        ("matches('a', '[^\\p{Cn}\\p{Co}]')", "true"),
    ]);
    let malformed = r"( ) a** a+?? {1} a{,2} a{2,1} a{+1} a{1 } ] [] [^] [a [b-a] [a--] [--a] [a[b] [a-\d]
        [a-[b]c] \ \b \0 \x41 \/ (?i)a (?=a) \p{Cs} \p{Greek} \p{IsNoBlock} \pL \p{L (a)\1 (a{999}){9999}";
    for pattern in malformed.split_whitespace() {
        assert_refused(&[(&format!("1 + matches(., '{pattern}')"), "at offset 4")]);
    }
    assert_refused(&[("matches('a', 'a', 'g')", "flags")]);
    assert_refused(&[(&format!("matches('a', '{}')", "(".repeat(9999)), "nests")]);
}

#[test]
fn replacements() {
    assert_values(&[
        (r"replace(//t, '(\w+) (\w+)', '$2 $1')", "SALE Big"),
        (r"replace('banana', 'an*?', '[$0]')", "b[a]n[a]n[a]"),
        (r"replace('ab', '(a)|(b)', '$2$7$12$01,')", "a2a,b2,"),
        (r"replace('a', 'a', '\$\\')", r"$\"),
        (r"replace('a.', '.', '$1\', 'q')", r"a$1\"),
        ("replace('a\nb\n', '^(.)', '>$1', 'm')", ">a\n>b\n"),
    ]);
    assert_refused(&[
        ("replace(., 'a*', '')", "empty string"),
        ("replace(., '^', '', 'm')", "empty string"),
        ("replace(., 'a', '$')", "digit"),
        (r"replace(., '(a)', '\1')", "`$1`"),
    ]);
}

#[test]
fn exslt_tests_read_patterns_as_python_does() {
    assert_values(&[
        (r"count(//t[re:test(., '\bsale\b', 'gi')])", "1"),
        (
            r"re:test('a_b', '^\w+\Z') and re:test('A', '(?i)a')",
            "true",
        ),
        ("re:test('a\n', 'a$')", "true"),
        (
            r"re:test('<a{', '\<a{,2}{') and re:test('[', '[[]') and re:test('$', '[]$]')",
            "true",
        ),
    ]);
    assert_refused(&[
        ("re:test(., '(?=a)')", "linear"),
        ("test(., 'a')", "exslt.org"),
    ]);
}

#[test]
fn a_bad_pattern_in_the_document_fails_the_evaluation() {
    let query: Expr = "//t[matches(., @q)]".parse().unwrap();
    let document = Document::parse(SAMPLE).unwrap();
    assert!(query.can_fail());
    let outcome = Evaluation::on(&document).value(&query, NodeId::ROOT);
    assert!(matches!(outcome, Err(Stopped::BadArgument(_))));
}

#[test]
fn a_comparison_with_a_list_holds_if_it_does_for_any() {
    assert_values(&[
        ("//t[@p = $texts]", "2 nodes"),
        ("//t[$numbers = @p]", "2 nodes"),
        ("//t[number(@p) = $texts]", "3 nodes"),
        ("//t[$numbers < @p]", "2 nodes"),
        ("//t[@p != $numbers]", "3 nodes"),
        ("//t[not(@p = $none)]", "3 nodes"),
        ("//t[position() = $numbers]", "1 nodes"),
    ]);
    assert_refused(&[
        ("count($texts)", "one side"),
        ("$texts = $numbers", "one side"),
        ("1 + $numbers = 3", "one side"),
        ("$texts[1] = 4", "a list"),
    ]);
}

#[test]
fn a_list_of_keys_is_looked_up_in_the_index() {
    let rows: String = (0..20_000)
        .map(|k| format!("<i id='k{k}' n='{k}'/>"))
        .collect();
    let document = Document::parse(format!("<r>{rows}</r>")).unwrap().indexed();
    let keys = (0..100).map(|k| k * 7);
    let lists = [
        (
            "id",
            keys.clone()
                .map(|k| Expr::string(&format!("k{k}")))
                .collect(),
        ),
        ("n", keys.map(|k| Expr::number(k.into())).collect()),
    ];
    for (attribute, list) in lists {
        let bindings = Bindings {
            variables: [("keys".into(), Expr::list(list))].into(),
            ..Bindings::default()
        };
        let query = Expr::parse(&format!("/r/i[@{attribute} = $keys]"), &bindings).unwrap();
        // The first lookup scans, and the second makes the index.
        let scanned = evaluate(&query, &document);
        let probing = Evaluation {
            max_visits: 2000,
            ..Evaluation::on(&document)
        };
        assert_eq!(probing.value(&query, NodeId::ROOT).as_ref(), Ok(&scanned));
        assert_eq!(scanned.into_nodes().len(), 100);
    }
}

#[test]
fn the_cells_of_a_table_read_back() {
    let columns = [".", "@q", "1 div (@p - 2)", "last() = position()"];
    let table = Expr::table(
        "//t[@p > 0]".parse().unwrap(),
        columns.map(|column| column.parse().unwrap()).into(),
    );
    assert_eq!(reparsed(&table), table);
    let Value::String(text) = evaluate(&table, &Document::parse(SAMPLE).unwrap()) else {
        panic!("a table is a string")
    };
    let rows: Vec<Vec<_>> = table_rows(&text).map(Iterator::collect).collect();
    let cell = |text: &'static str| Some(text.into());
    let expected = [
        [cell("Big SALE"), None, cell("0.5"), cell("true")],
        [cell("a\tb\\n\n"), None, None, cell("true")],
    ];
    assert_eq!(rows, expected);
}

#[test]
fn later_xpath_is_named_with_the_nearest_thing_that_works() {
    for (query, advice) in [
        ("//t[@p eq 4]", "use `=`"),
        ("if (//t) then 1 else 2", "predicates"),
        ("for $t in //t return $t", "table"),
        ("some $t in //t satisfies $t", "predicate"),
        ("//t except //u", "not(self::b)"),
        ("//t || 'a'", "concat"),
        ("//t => count()", "first argument"),
        ("//*:t", "local-name"),
        ("//t[@p = (1, 2)]", "list"),
        ("//t[@p > 1e3]", "write the number out"),
    ] {
        assert_refused(&[(query, "XPath 2.0"), (query, advice)]);
    }
    assert_refused(&[
        ("exists(//t)", "`boolean(nodes)`"),
        ("distinct-values(//t)", "`group`"),
        ("lowercase(.)", "`lower-case()`"),
        ("fn:count(//t)", "`count()`"),
        ("//t/string()", "table"),
    ]);
}
