//! Reading, validating and rewriting.

mod random;
mod read;
mod rewrite;
mod validate;

use minview_schema::Dtd;

fn library() -> Dtd {
    Dtd::parse(
        "<!ELEMENT library (hall+, staff)> <!ELEMENT staff (keeper+)> <!ELEMENT keeper (title)>
         <!ELEMENT hall (plan?, (book | box)*)> <!ELEMENT box (box | book)*> <!ELEMENT plan EMPTY>
         <!ELEMENT book (title, (lent, due)?, (isbn | issn)?)> <!ELEMENT title (#PCDATA | i)*> <!ELEMENT i (#PCDATA)>
         <!ELEMENT lent EMPTY> <!ELEMENT due (#PCDATA)> <!ELEMENT isbn (#PCDATA)> <!ELEMENT issn (#PCDATA)>
         <!ATTLIST book id ID #REQUIRED cover (hard | soft) 'soft'> <!ATTLIST lent with IDREFS #IMPLIED>",
    )
    .unwrap()
}
