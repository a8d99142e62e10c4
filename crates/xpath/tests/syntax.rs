//! Parsing and printing.

use minview_testkit::{Dialect, NAMESPACES, Queries, for_seeds, pick};
use minview_xml::Document;
use minview_xpath::{Bindings, Expr, Prefixes, Value, evaluate};

fn bindings() -> Bindings {
    Bindings {
        namespaces: NAMESPACES.map(|(p, uri)| (p.into(), uri.into())).into(),
        ..Bindings::default()
    }
}

#[track_caller]
fn assert_round_trip(expr: &Expr) {
    let mut prefixes = Prefixes::default();
    let text = prefixes.print(expr);
    let bindings = Bindings {
        namespaces: prefixes.into_namespaces(),
        ..Bindings::default()
    };
    assert_eq!(Expr::parse(&text, &bindings).as_ref(), Ok(expr), "{text}");
}

#[test]
fn printing_abbreviates_and_keeps_needed_brackets() {
    for (text, printed) in [
        (
            "/child::a/descendant-or-self::node()/attribute::b",
            "/a//@b",
        ),
        ("self::node() / parent :: node ( )", "./.."),
        ("((a))[1]/b", "(a)[1]/b"),
        ("(a|b)//c", "(a | b)//c"),
        ("1-(2-3)*-4", "1 - (2 - 3) * -4"),
        ("(a or b)and c", "(a or b) and c"),
        ("div div div", "div div div"),
        ("***", "* * *"),
        ("(/)*2", "(/) * 2"),
        ("a=b=(c=d)", "a = b = (c = d)"),
        (".5+1.", "0.5 + 1"),
        ("\"it's\"", "\"it's\""),
        ("p:a/@xml:lang/p:*", "Q{urn:p}a/@xml:lang/Q{urn:p}*"),
    ] {
        let expr = Expr::parse(text, &bindings()).unwrap();
        assert_eq!(expr.to_string(), printed);
        assert_round_trip(&expr);
    }
}

#[test]
fn random_queries_parse_back_to_the_same_tree() {
    for_seeds(3000, |_, mut rng| {
        assert_round_trip(
            &Expr::parse(&Queries::new(&mut rng, Dialect::Full).query(), &bindings()).unwrap(),
        );
    });
}

#[test]
fn token_soup_is_refused_or_prints_back_and_evaluates() {
    let tokens = [
        "/",
        "//",
        "a",
        "*",
        "(",
        ")",
        "[",
        "]",
        "-",
        "|",
        " or ",
        " div ",
        "=",
        "<",
        "1",
        ".",
        "..",
        "@",
        "'é'",
        "p:",
        "$",
        "::",
        "self::",
        "descendant-or-self::node()",
        "text()",
        "count(",
        "substring(",
        "id(",
        ",",
        "last()",
        "+",
    ];
    let document = Document::parse("<a>é<a k='1'/></a>").unwrap();
    let mut parsed = 0;
    for_seeds(100_000, |_, mut rng| {
        let text: String = (0..rng.usize(1..8))
            .map(|_| pick(&mut rng, &tokens))
            .collect();
        if let Ok(expr) = Expr::parse(&text, &bindings()) {
            assert_round_trip(&expr);
            evaluate(&expr, &document);
            parsed += 1;
        }
    });
    assert!(parsed > 3000);
}

#[test]
fn errors_give_the_cause_and_the_offset_in_characters() {
    for (text, offset, cause) in [
        ("", 0, "expected an expression, but the query ends"),
        ("//é[", 4, "expected an expression"),
        ("/a/", 3, "expected a step"),
        ("a b", 2, "found `b`"),
        ("1e3", 1, "found `e3`"),
        ("a['x]", 2, "never closed"),
        ("/q:a", 1, "the prefix `q`"),
        ("a[$x]", 2, "the variable `$x`"),
        ("up::a", 0, "not an axis"),
        ("tokenize(a, b)", 0, "no function `tokenize`"),
        ("a/string()", 2, "cannot be a step"),
        ("count(1)", 6, "needs nodes, but this is a number"),
        ("a | 'b'", 4, "needs nodes, but this is a string"),
        ("substring('a')", 0, "takes 2 or 3 arguments, not 1"),
    ] {
        let error = text.parse::<Expr>().unwrap_err();
        assert!(
            error.message.contains(cause) && error.offset == offset,
            "{text}: {error}"
        );
    }
}

#[test]
fn nesting_is_limited_but_length_is_not() {
    for deep in [
        "(".repeat(9999),
        "a[".repeat(9999),
        "-".repeat(9999),
        "1=".repeat(9999),
    ] {
        assert!(
            (deep + "1")
                .parse::<Expr>()
                .unwrap_err()
                .message
                .contains("nests past the limit")
        );
    }
    let document = Document::parse("<a/>").unwrap();
    for long in [
        "1+".repeat(50_000) + "1",
        "b or ".repeat(50_000) + "a",
        "a/../".repeat(50_000) + "a",
    ] {
        assert_eq!(
            evaluate(&format!("boolean({long})").parse().unwrap(), &document),
            Value::Boolean(true)
        );
    }
}

#[test]
fn a_variable_is_a_value_and_never_syntax() {
    let document = Document::parse("<a/>").unwrap();
    let text = "'] | //a[\"'";
    for (variable, value) in [
        (Expr::string(text), Value::String(text.into())),
        (Expr::number(-1e300), Value::Number(-1e300)),
        (
            Expr::number(f64::NEG_INFINITY),
            Value::Number(f64::NEG_INFINITY),
        ),
        (Expr::boolean(true), Value::Boolean(true)),
    ] {
        let expr = Expr::parse(
            "$v",
            &Bindings {
                variables: [("v".into(), variable)].into(),
                ..bindings()
            },
        )
        .unwrap();
        assert_round_trip(&expr);
        assert_eq!(evaluate(&expr, &document), value);
    }
}
