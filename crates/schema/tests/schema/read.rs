use minview_schema::{Dtd, Module};

#[test]
fn entities_sections_and_modules_are_expanded() {
    let main = r#"<?xml version="1.0" encoding="UTF-8"?><!-- c -->
        <!ENTITY % draft "IGNORE"> <!ENTITY % draft "INCLUDE"> <!ENTITY % inline "b|i"> <!ENTITY % text "(#PCDATA|%inline;)*">
        <![%draft;[ <!ELEMENT p ANY> <![INCLUDE[ nonsense ]]> ]]>
        <![ INCLUDE [ <!ELEMENT p %text;> ]]>
        <!ENTITY % more PUBLIC "-//x//y" "more.mod"> %more;
        <!ENTITY v "1&#46;0"> <!NOTATION png PUBLIC "png"> <!ENTITY logo SYSTEM "l.png" NDATA png>
        <!ATTLIST p %common; v CDATA #FIXED "&v;&lt;" id CDATA #REQUIRED>"#;
    let load = |system: &str, base: &str| {
        assert_eq!((system, base), ("more.mod", "main.dtd"));
        let text = r#"<!ENTITY % common "id ID #IMPLIED"><!ELEMENT b ((i , p?)+|b)>"#.into();
        Ok(Module {
            text,
            location: system.into(),
        })
    };
    let flat = Dtd::gather(
        Module {
            text: main.into(),
            location: "main.dtd".into(),
        },
        &load,
    )
    .unwrap()
    .to_string();
    let expected = "<!NOTATION png SYSTEM \"\">\n<!ENTITY logo SYSTEM \"\" NDATA png>\n<!ELEMENT p (#PCDATA | b | i)*>\n\
        <!ATTLIST p\n  id ID #IMPLIED\n  v CDATA #FIXED \"1.0&lt;\">\n<!ELEMENT b ((i, p?)+ | b)>\n";
    assert_eq!(flat, expected);
    assert_eq!(Dtd::parse(&flat).unwrap().to_string(), expected);
}

#[test]
fn faults_are_named_with_their_place() {
    let laughs: String = (1..30)
        .map(|n| format!("<!ENTITY % e{n} '%e{0};%e{0};'>", n - 1))
        .collect();
    let cases = [
        (
            "<!ELEMENT a EMPTY>\n<!ELEMENT b (a | a, a)>",
            "line 2, column 19: expected `)`",
        ),
        ("<!ELEMENT a (%x;)>", "`%x;` is not declared"),
        ("<!ELEMENT a ANY><!ELEMENT a ANY>", "declared twice"),
        (
            "<!ENTITY % m SYSTEM '/etc/passwd'> %m;",
            "no other file is read",
        ),
        ("<!ENTITY % a '&#37;a;'> %a;", "refers to itself"),
        (&format!("<!ENTITY % e0 'lol'>{laughs}"), "more than 32 MiB"),
        (
            &format!("<!ELEMENT a {}", "(".repeat(9999)),
            "nests too deep",
        ),
        ("<![INCLUDE[", "expected `]]>`"),
    ];
    for (text, cause) in cases {
        let error = Dtd::parse(text).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
