//! Reading a DTD as an external subset: parameter entities may stand anywhere, and sections may be
//! conditional.

mod input;

use std::rc::Rc;

use ahash::AHashMap;
use input::{Entity, Input, Read};
use minview_xml::is_space;

use crate::dtd::{Attribute, Content, Dtd, Kind, Presence, TOKEN_KINDS};
use crate::model::{Automaton, Particle, Term};

/// These bound the time and memory of reasoning, which are quadratic in them.
const MAX_TYPES: usize = 5000;
const MAX_NAMES_IN_MODEL: usize = 2000;
const MAX_NAMES_IN_MODELS: usize = 500_000;
const MAX_GROUP_DEPTH: usize = 64;

/// Why a DTD was refused, and where.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{location}{}line {line}, column {column}: {message}", if location.is_empty() { "" } else { ", " })]
pub struct DtdError {
    /// The cause.
    pub message: String,
    /// That of the [`Module`].
    pub location: String,
    /// From 1.
    pub line: usize,
    /// From 1, in characters.
    pub column: usize,
}

/// One file of a DTD.
#[derive(Clone, Debug)]
pub struct Module {
    /// Its text.
    pub text: String,
    /// Where it is, in any form that the loader understands.
    pub location: String,
}

type Load<'a> = &'a dyn Fn(&str, &str) -> Result<Module, String>;

impl Dtd {
    /// Reads a DTD that is all in one text.
    pub fn parse(text: &str) -> Result<Self, DtdError> {
        let refuse = |_: &str, _: &str| {
            Err(
                "no other file is read; send the DTD with `minview put --dtd`, which gathers them"
                    .into(),
            )
        };
        Self::gather(
            Module {
                text: text.into(),
                location: String::new(),
            },
            &refuse,
        )
    }

    /// Reads a DTD of several files. `load` gets a system identifier and the location of the module
    /// that has it.
    pub fn gather(
        main: Module,
        load: &dyn Fn(&str, &str) -> Result<Module, String>,
    ) -> Result<Self, DtdError> {
        let mut reader = Reader {
            input: Input::new(main, load),
            dtd: Self::default(),
            general: AHashMap::new(),
            names: 0,
        };
        reader.declarations()?;
        Ok(reader.dtd)
    }
}

struct Reader<'a> {
    input: Input<'a>,
    dtd: Dtd,
    general: AHashMap<String, Rc<str>>,
    /// How many names the content models have had.
    names: usize,
}

impl Reader<'_> {
    fn declarations(&mut self) -> Read<()> {
        let mut open_sections = 0usize;
        loop {
            let input = &mut self.input;
            input.space()?;
            if input.rest().is_empty() {
                return if open_sections == 0 {
                    Ok(())
                } else {
                    Err(input.expected("`]]>`"))
                };
            } else if input.eat("<!--") {
                input.until("-->")?;
            } else if input.eat("<?") {
                input.until("?>")?;
            } else if open_sections > 0 && input.eat("]]>") {
                open_sections -= 1;
            } else if input.eat("<![") {
                input.space()?;
                let is_included = input.eat("INCLUDE");
                if !is_included && !input.eat("IGNORE") {
                    return Err(input.expected("`INCLUDE` or `IGNORE`"));
                }
                input.space()?;
                input.expect("[")?;
                if is_included {
                    open_sections += 1
                } else {
                    input.skip_section()?
                }
            } else {
                self.declaration()?;
            }
        }
    }

    fn declaration(&mut self) -> Read<()> {
        let keyword = ["<!ELEMENT", "<!ATTLIST", "<!ENTITY", "<!NOTATION"]
            .into_iter()
            .find(|word| self.input.eat(word));
        let keyword =
            keyword.ok_or_else(|| self.input.expected("a declaration such as `<!ELEMENT`"))?;
        self.input.expect_space()?;
        let is_parameter = keyword == "<!ENTITY" && self.input.eat("%") && self.input.space()?;
        let name = self.input.name()?;
        match keyword {
            "<!ELEMENT" => self.element(&name)?,
            "<!ATTLIST" => self.attribute_list(&name)?,
            "<!ENTITY" => self.entity(name, is_parameter)?,
            _ => {
                self.input.expect_space()?;
                self.system_id()?;
                self.dtd.notations.insert(name);
            }
        }
        if self.dtd.types.len() > MAX_TYPES {
            return Err(self
                .input
                .error(format!("a DTD may name at most {MAX_TYPES} elements")));
        }
        self.input.space()?;
        self.input.expect(">")
    }

    fn element(&mut self, name: &str) -> Read<()> {
        let id = self.dtd.intern(name);
        if self.dtd.types[id].content.is_some() {
            return Err(self
                .input
                .error(format!("the element `{name}` is declared twice")));
        }
        self.input.expect_space()?;
        self.dtd.types[id].content = Some(if self.input.eat("EMPTY") {
            Content::Empty
        } else if self.input.eat("ANY") {
            Content::Any
        } else {
            self.input.expect("(")?;
            self.input.space()?;
            self.content_model()?
        });
        Ok(())
    }

    /// Goes on after the first `(`.
    fn content_model(&mut self) -> Read<Content> {
        if self.input.eat("#PCDATA") {
            let mut types: Vec<_> = self
                .alternatives()?
                .iter()
                .map(|name| self.dtd.intern(name))
                .collect();
            types.sort_unstable();
            if !self.input.eat("*") && !types.is_empty() {
                return Err(self.input.expected("`*`"));
            }
            return Ok(Content::Mixed(types));
        }
        let most = MAX_NAMES_IN_MODELS.min(self.names + MAX_NAMES_IN_MODEL);
        let particle = self.group(0, most)?;
        let automaton = Automaton::new(&particle);
        Ok(Content::Elements(particle, automaton))
    }

    fn group(&mut self, depth: usize, most_names: usize) -> Read<Particle> {
        let mut parts = Vec::new();
        let mut separator = None;
        loop {
            if depth > MAX_GROUP_DEPTH || self.names >= most_names {
                return Err(self
                    .input
                    .error("this content model is too large or nests too deep"));
            }
            self.input.space()?;
            parts.push(if self.input.eat("(") {
                self.group(depth + 1, most_names)?
            } else {
                self.names += 1;
                let id = self.dtd.intern(&self.input.name()?);
                self.repeated(Term::Name(id))
            });
            self.input.space()?;
            let next = ["|", ","]
                .into_iter()
                .find(|&next| separator.is_none_or(|used| used == next) && self.input.eat(next));
            if next.is_none() {
                self.input.expect(")")?;
                return Ok(self.repeated(if separator == Some("|") {
                    Term::Choice(parts)
                } else {
                    Term::Sequence(parts)
                }));
            }
            separator = next;
        }
    }

    fn repeated(&mut self, term: Term) -> Particle {
        let mark = ["?", "*", "+"]
            .into_iter()
            .find(|mark| self.input.eat(mark));
        Particle {
            term,
            is_optional: matches!(mark, Some("?" | "*")),
            repeats: matches!(mark, Some("*" | "+")),
        }
    }

    /// Any number of `| name`, and then `)`.
    fn alternatives(&mut self) -> Read<Vec<String>> {
        let mut names = Vec::new();
        while self.input.space().map(|_| self.input.eat("|"))? {
            self.input.space()?;
            names.push(self.input.token()?);
        }
        self.input.expect(")").map(|()| names)
    }

    fn attribute_list(&mut self, element: &str) -> Read<()> {
        let id = self.dtd.intern(element);
        while self.input.space()? && !self.input.rest().starts_with('>') {
            let name = self.input.name()?;
            self.input.expect_space()?;
            let kind = self.attribute_kind()?;
            self.input.expect_space()?;
            let presence = self.presence(&kind)?;
            // The first declaration of a name is the one that holds.
            self.dtd.types[id]
                .attributes
                .entry(name)
                .or_insert(Attribute { kind, presence });
        }
        Ok(())
    }

    fn attribute_kind(&mut self) -> Read<Kind> {
        if !self.input.rest().starts_with('(') {
            let keyword = self.input.name()?;
            match TOKEN_KINDS.iter().find(|(known, ..)| *known == keyword) {
                Some(&(_, token, is_list)) => return Ok(Kind::Token(token, is_list)),
                None if keyword == "CDATA" => return Ok(Kind::Text),
                None if keyword == "NOTATION" => self.input.expect_space()?,
                None => {
                    return Err(self
                        .input
                        .error(format!("`{keyword}` is not an attribute type")));
                }
            }
        }
        self.input.expect("(")?;
        self.input.space()?;
        Ok(Kind::OneOf(
            [vec![self.input.token()?], self.alternatives()?].concat(),
        ))
    }

    fn presence(&mut self, kind: &Kind) -> Read<Presence> {
        if self.input.eat("#REQUIRED") {
            return Ok(Presence::Required);
        } else if self.input.eat("#IMPLIED") {
            return Ok(Presence::Optional);
        }
        let is_fixed = self.input.eat("#FIXED") && self.input.space()?;
        let literal = self.input.quoted()?;
        let mut value = String::new();
        if !is_fixed {
            return Ok(Presence::Optional);
        }
        self.attribute_value(&literal, 0, &mut value)?;
        let tokens = || {
            value
                .split(' ')
                .filter(|token| !token.is_empty())
                .collect::<Vec<_>>()
                .join(" ")
        };
        Ok(Presence::Fixed(if *kind == Kind::Text {
            value.clone()
        } else {
            tokens()
        }))
    }

    fn attribute_value(&mut self, literal: &str, nesting: usize, out: &mut String) -> Read<()> {
        const PREDEFINED: [(&str, char); 5] = [
            ("amp", '&'),
            ("lt", '<'),
            ("gt", '>'),
            ("quot", '"'),
            ("apos", '\''),
        ];
        let mut parts = literal.split('&');
        out.push_str(&parts.next().unwrap_or_default().replace(is_space, " "));
        for part in parts {
            let (name, rest) = part
                .split_once(';')
                .ok_or_else(|| self.input.error("a reference has no `;`"))?;
            if let Some((_, character)) = PREDEFINED.iter().find(|(known, _)| *known == name) {
                out.push(*character);
            } else if name.starts_with('#') {
                out.push(self.input.character(&format!("&{name}"))?);
            } else {
                let text = self.general.get(name).cloned();
                let text = text.ok_or_else(|| {
                    self.input
                        .error(format!("the entity `&{name};` is not declared"))
                })?;
                self.input.grow(&text, nesting)?;
                self.attribute_value(&text, nesting + 1, out)?;
            }
            out.push_str(&rest.replace(is_space, " "));
        }
        Ok(())
    }

    fn entity(&mut self, name: String, is_parameter: bool) -> Read<()> {
        self.input.expect_space()?;
        let entity = if self.input.rest().starts_with(['"', '\'']) {
            let literal = self.input.quoted()?;
            let mut text = String::new();
            self.input.expand(&literal, 0, &mut text)?;
            Entity::Text(text.into())
        } else {
            Entity::External(self.system_id()?, self.input.location())
        };
        if is_parameter {
            self.input.parameters.entry(name).or_insert(entity);
        } else if let Entity::Text(text) = entity {
            self.general.entry(name).or_insert(text);
        } else if self.input.space().map(|_| self.input.eat("NDATA"))? {
            self.input.expect_space()?;
            self.dtd
                .unparsed_entities
                .entry(name)
                .or_insert(self.input.name()?);
        }
        Ok(())
    }

    /// The last literal of an external identifier.
    fn system_id(&mut self) -> Read<String> {
        let is_public = self.input.eat("PUBLIC");
        if !is_public && !self.input.eat("SYSTEM") {
            return Err(self
                .input
                .expected("a value in quotes, `SYSTEM` or `PUBLIC`"));
        }
        self.input.expect_space()?;
        let first = self.input.quoted()?;
        if is_public && self.input.space()? && self.input.rest().starts_with(['"', '\'']) {
            self.input.quoted()
        } else {
            Ok(first)
        }
    }
}
