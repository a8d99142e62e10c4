//! Making a document whole that needs its external DTD or entities, so that a server can read it.

use std::path::{Path, PathBuf};

use minview_schema::{Dtd, Entity, External, Gathered, Module};
use minview_xml::{Doctype, Document, Outside, ReadOptions};

use crate::catalog::path_of;
use crate::resolve::{Resolver, folder_of};

/// The flags for what a document may take from other files.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    /// More folders whose files it may name.
    pub folders: Vec<PathBuf>,
    /// Whether the external DTD's attribute defaults are filled in.
    pub fills_defaults: bool,
    /// It takes the place of the DTD that the DOCTYPE names.
    pub dtd: Option<Module>,
}

/// One document's file.
pub struct Local<'a> {
    path: &'a Path,
    reading: &'a Reading,
    resolver: Resolver,
}

impl<'a> Local<'a> {
    /// Standard input has the path `-`, and no folder.
    pub fn new(path: &'a Path, reading: &'a Reading) -> Self {
        let own = (path != "-").then(|| folder_of(path).to_owned());
        Self {
            path,
            reading,
            resolver: Resolver::new(reading.folders.iter().cloned().chain(own)),
        }
    }

    /// The document with its entities expanded and its namespaces declared. `None` if it can be
    /// stored as it is, or if no other file would help.
    pub fn complete(&self, xml: &[u8], options: ReadOptions<'_>) -> Result<Option<String>, String> {
        let doctype = doctype(xml);
        let names_files = doctype.system.is_some()
            || ["SYSTEM", "PUBLIC"]
                .iter()
                .any(|word| doctype.subset.contains(word));
        if !names_files && self.reading.dtd.is_none() {
            return Ok(None);
        }
        // What reads without them keeps the answers that it has always had.
        let alone = Document::parse_with(xml, options).err();
        if alone.is_none() && !self.reading.fills_defaults {
            return Ok(None);
        }

        let with_cause = |cause: String| {
            alone.as_ref().map_or(cause.clone(), |error| {
                format!("{error}; and its DTD cannot be read: {cause}")
            })
        };
        // An entity that the document itself declares may be all that it needs.
        let (gathered, unread) = match self.gather(&doctype, true) {
            Ok(gathered) => (gathered, None),
            Err(cause) if self.reading.fills_defaults => return Err(with_cause(cause)),
            Err(cause) => (
                self.gather(&doctype, false)
                    .map_err(|_| with_cause(cause.clone()))?,
                Some(cause),
            ),
        };
        let outside = self.outside(gathered);
        let loaded: usize = outside
            .entities
            .iter()
            .flat_map(|(_, text)| text)
            .map(String::len)
            .sum();
        let options = ReadOptions {
            max_entity_growth: options.max_entity_growth.saturating_add(loaded),
            ..options
        };
        let document =
            Document::parse_with_outside(xml, options, outside).map_err(|error| match &unread {
                Some(cause) => format!("{error}; and its DTD cannot be read: {cause}"),
                None => error.to_string(),
            })?;
        Ok(Some(document.to_file()))
    }

    /// The DTD of [`Reading::dtd`], with its modules and with the internal subset of `xml`.
    pub fn dtd(&self, xml: &[u8]) -> Result<Dtd, String> {
        Ok(self.gather(&doctype(xml), true)?.dtd)
    }

    /// The paths that have been looked at. The outcome may differ once one of them has changed.
    pub fn tried(self) -> Vec<PathBuf> {
        self.resolver.tried.into_inner()
    }

    fn gather(&self, doctype: &Doctype, with_external: bool) -> Result<Gathered, String> {
        let location = self.path.display().to_string();
        let mut modules = vec![Module {
            text: doctype.subset.clone(),
            location: location.clone(),
        }];
        match (&self.reading.dtd, doctype.system.clone()) {
            _ if !with_external => {}
            (Some(module), _) => modules.push(self.trust(module.clone())),
            (None, Some(system)) => {
                let file = External {
                    public: doctype.public.clone(),
                    system,
                    base: location,
                };
                modules.push(
                    self.resolver
                        .load(&file)
                        .map_err(|cause| format!("`{}`: {cause}", file.system))?,
                );
            }
            (None, None) => {}
        }
        Dtd::gather_subsets(modules, &|file| self.resolver.load(file))
            .map_err(|error| error.to_string())
    }

    /// The user vouches for this DTD, and so for the modules that it names without the document's
    /// help.
    fn trust(&self, module: Module) -> Module {
        self.resolver.allow(folder_of(Path::new(&module.location)));
        let load = |file: &External| {
            let named = path_of(&file.system, folder_of(Path::new(&file.base)))
                .filter(|path| path.is_file());
            named.map_or_else(
                || self.resolver.load(file),
                |path| self.resolver.read_trusted(&path),
            )
        };
        let _reported_when_read_again = Dtd::gather_subsets(vec![module.clone()], &load);
        module
    }

    fn outside(
        &self,
        Gathered {
            entities,
            mut defaults,
            ..
        }: Gathered,
    ) -> Outside {
        let text = |entity| match entity {
            Entity::Text(text) => Ok(text.to_string()),
            Entity::External(file) => self
                .resolver
                .load(&file)
                .map(|module| without_declaration(module.text)),
        };
        let is_namespace = |name: &str| name == "xmlns" || name.starts_with("xmlns:");
        defaults.retain(|(_, name, _)| self.reading.fills_defaults || is_namespace(name));
        let mut outside = Outside::default();
        outside.entities = entities
            .into_iter()
            .map(|(name, entity)| (name, text(entity)))
            .collect();
        outside.defaults = defaults;
        outside
    }
}

fn doctype(xml: &[u8]) -> Doctype {
    let is_wide = xml.iter().take(4).any(|&byte| byte == 0);
    let may_have_one = is_wide || memchr::memmem::find(xml, b"<!DOCTYPE").is_some();
    may_have_one
        .then(|| Doctype::of(xml, None))
        .flatten()
        .unwrap_or_default()
}

fn without_declaration(text: String) -> String {
    let declaration = text
        .strip_prefix("<?xml")
        .filter(|rest| rest.starts_with(minview_xml::is_space));
    declaration
        .and_then(|rest| rest.split_once("?>"))
        .map(|(_, rest)| rest.to_owned())
        .unwrap_or(text)
}
