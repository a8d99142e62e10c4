//! Reading a DTD as an external subset: parameter entities may stand anywhere, and sections may be
//! conditional.

mod constraints;
mod input;

use ahash::AHashMap;
use constraints::Notations;
pub use input::{Entity, External, Module};
use input::{Input, Load, Read};

use crate::DtdError;
use minview_xml::is_space;

use crate::dtd::{Attribute, Content, Dtd, Kind, Presence, TOKEN_KINDS};
use crate::model::{Automaton, Particle, Term};

/// These bound the time and memory of reasoning, which are quadratic in them.
const MAX_TYPES: usize = 5000;
const MAX_NAMES_IN_MODEL: usize = 2000;
const MAX_NAMES_IN_MODELS: usize = 500_000;
const MAX_GROUP_DEPTH: usize = 64;

/// All that a document's DTD declares.
#[derive(Debug)]
pub struct Gathered {
    /// What makes a document valid.
    pub dtd: Dtd,
    /// The general entities that are text, by name.
    pub entities: AHashMap<String, Entity>,
    /// Element, attribute and value of each default, fixed or not.
    pub defaults: Vec<(String, String, String)>,
}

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
        Ok(Self::gather_subsets(vec![main], &|file| load(&file.system, &file.base))?.dtd)
    }

    /// Reads a DTD that is all in one text, after a document's internal subset. The files that the
    /// subset names count as empty, and `text` may repeat its declarations.
    pub fn parse_after_subset(subset: &str, text: &str) -> Result<Self, DtdError> {
        let module = |text: &str, location: &str| Module {
            text: text.into(),
            location: location.into(),
        };
        let modules = vec![module(subset, "the internal subset"), module(text, "")];
        let mut reader = Reader::new(modules, &|_| {
            Ok(Module {
                text: String::new(),
                location: String::new(),
            })
        });
        reader.takes_repeats = true;
        reader.input.takes_undeclared = true;
        Ok(reader.finish()?.dtd)
    }

    /// Reads some modules in turn, such as an internal and an external subset.
    #[doc(hidden)]
    pub fn gather_subsets(
        modules: Vec<Module>,
        load: &dyn Fn(&External) -> Result<Module, String>,
    ) -> Result<Gathered, DtdError> {
        Reader::new(modules, load).finish()
    }
}

struct Reader<'a> {
    input: Input<'a>,
    dtd: Dtd,
    general: AHashMap<String, Entity>,
    defaults: Vec<(String, String, String)>,
    /// Whether an element or a notation may be declared again.
    takes_repeats: bool,
    notations: Notations,
    /// How many names the content models have had.
    names: usize,
}

impl<'a> Reader<'a> {
    fn new(modules: Vec<Module>, load: Load<'a>) -> Self {
        Self {
            input: Input::new(modules, load),
            dtd: Dtd::default(),
            general: AHashMap::new(),
            defaults: Vec::new(),
            takes_repeats: false,
            notations: Notations::default(),
            names: 0,
        }
    }

    fn finish(mut self) -> Read<Gathered> {
        self.declarations()?;
        let breach = self
            .dtd
            .breach
            .take()
            .or_else(|| self.notations.breach(&self.dtd));
        Ok(Gathered {
            dtd: Dtd { breach, ..self.dtd },
            entities: self.general,
            defaults: self.defaults,
        })
    }

    fn note_breach(&mut self, message: Option<String>) {
        if self.dtd.breach.is_none() {
            self.dtd.breach = message.map(|message| self.input.error(message));
        }
    }

    /// What opened in the text numbered `start` must close in it too.
    fn check_nesting(&mut self, start: usize, what: &str) {
        let is_split = self.input.text_number() != start;
        self.note_breach(
            is_split.then(|| format!("this {what} lies only in part inside a parameter entity")),
        );
    }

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
                let start = input.text_number();
                input.space()?;
                let is_included = input.eat("INCLUDE");
                if !is_included && !input.eat("IGNORE") {
                    return Err(input.expected("`INCLUDE` or `IGNORE`"));
                }
                input.space()?;
                input.expect("[")?;
                self.check_nesting(start, "conditional section");
                if is_included {
                    open_sections += 1
                } else {
                    self.input.skip_section()?
                }
            } else {
                self.declaration()?;
            }
        }
    }

    fn declaration(&mut self) -> Read<()> {
        let start = self.input.text_number();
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
                self.external()?;
                let is_repeat = !self.dtd.notations.insert(name.clone()) && !self.takes_repeats;
                self.note_breach(
                    is_repeat.then(|| format!("the notation `{name}` is declared twice")),
                );
            }
        }
        if self.dtd.types.len() > MAX_TYPES {
            return Err(self
                .input
                .error(format!("a DTD may name at most {MAX_TYPES} elements")));
        }
        self.input.space()?;
        self.check_nesting(start, "declaration");
        self.input.expect(">")
    }

    fn element(&mut self, name: &str) -> Read<()> {
        let id = self.dtd.intern(name);
        if self.dtd.types[id].content.is_some() && !self.takes_repeats {
            return Err(self
                .input
                .error(format!("the element `{name}` is declared twice")));
        }
        self.input.expect_space()?;
        let content = if self.input.eat("EMPTY") {
            Content::Empty
        } else if self.input.eat("ANY") {
            Content::Any
        } else {
            self.input.expect("(")?;
            let start = self.input.text_number();
            self.input.space()?;
            let content = self.content_model()?;
            self.check_nesting(start, "group");
            content
        };
        self.dtd.types[id].content.get_or_insert(content);
        Ok(())
    }

    /// Goes on after the first `(`.
    fn content_model(&mut self) -> Read<Content> {
        if self.input.eat("#PCDATA") {
            let names = self.alternatives()?;
            self.note_breach(constraints::repeat(&names));
            let mut types: Vec<_> = names.iter().map(|name| self.dtd.intern(name)).collect();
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
                let start = self.input.text_number();
                let group = self.group(depth + 1, most_names)?;
                self.check_nesting(start, "group");
                group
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
            let is_notation = self.input.rest().starts_with("NOTATION");
            let kind = self.attribute_kind()?;
            self.input.expect_space()?;
            let (presence, default) = self.presence(&kind)?;
            // The first declaration of a name is the one that holds.
            if self.dtd.types[id].attributes.contains_key(&name) {
                continue;
            }
            self.note_breach(constraints::attribute(
                &self.dtd.types[id],
                &kind,
                default.as_deref(),
            ));
            if let (Kind::OneOf(names), true) = (&kind, is_notation) {
                self.notations
                    .attributes
                    .push((id, names.clone(), self.input.place()));
            }
            self.defaults
                .extend(default.map(|value| (element.into(), name.clone(), value)));
            self.dtd.types[id]
                .attributes
                .insert(name, Attribute { kind, presence });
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

    /// With the default value, if there is one.
    fn presence(&mut self, kind: &Kind) -> Read<(Presence, Option<String>)> {
        if self.input.eat("#REQUIRED") {
            return Ok((Presence::Required, None));
        } else if self.input.eat("#IMPLIED") {
            return Ok((Presence::Optional, None));
        }
        let is_fixed = self.input.eat("#FIXED") && self.input.space()?;
        let literal = self.input.quoted()?;
        let mut value = String::new();
        if let Err(error) = self.attribute_value(&literal, 0, &mut value) {
            if is_fixed {
                return Err(error);
            }
            self.note_breach(Some(error.message));
        }
        let tokens = || {
            value
                .split(' ')
                .filter(|token| !token.is_empty())
                .collect::<Vec<_>>()
                .join(" ")
        };
        let value = if *kind == Kind::Text {
            value.clone()
        } else {
            tokens()
        };
        Ok((
            if is_fixed {
                Presence::Fixed(value.clone())
            } else {
                Presence::Optional
            },
            Some(value),
        ))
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
                let Some(Entity::Text(text)) = self.general.get(name).cloned() else {
                    return Err(self
                        .input
                        .error(format!("the entity `&{name};` is not declared")));
                };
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
            Entity::External(self.external()?)
        };
        if is_parameter {
            self.input.parameters.entry(name).or_insert(entity);
        } else if matches!(entity, Entity::External(_))
            && self.input.space().map(|_| self.input.eat("NDATA"))?
        {
            self.input.expect_space()?;
            let notation = self.input.name()?;
            self.notations
                .of_entities
                .push((notation.clone(), self.input.place()));
            self.dtd.unparsed_entities.entry(name).or_insert(notation);
        } else {
            self.general.entry(name).or_insert(entity);
        }
        Ok(())
    }

    fn external(&mut self) -> Read<External> {
        let is_public = self.input.eat("PUBLIC");
        if !is_public && !self.input.eat("SYSTEM") {
            return Err(self
                .input
                .expected("a value in quotes, `SYSTEM` or `PUBLIC`"));
        }
        self.input.expect_space()?;
        let first = self.input.quoted()?;
        let base = self.input.location().to_string();
        if is_public && self.input.space()? && self.input.rest().starts_with(['"', '\'']) {
            Ok(External {
                public: Some(first),
                system: self.input.quoted()?,
                base,
            })
        } else {
            Ok(External {
                public: None,
                system: first,
                base,
            })
        }
    }
}
