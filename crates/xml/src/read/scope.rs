//! The namespace declarations in force while reading, and the labels that names get under them.

use ahash::AHashMap;

use crate::names::{Label, Name, XML_NAMESPACE, check_binding, is_qname};
use crate::store::{Builder, MAX_LABEL};

#[derive(Default)]
pub(super) struct Scope {
    /// By prefix, innermost last.
    bindings: AHashMap<Box<str>, Vec<Box<str>>>,
    /// The depth and prefix of each declaration, innermost last.
    declared: Vec<(usize, Box<str>)>,
    /// Rises whenever `bindings` changes.
    generation: u64,
    /// The label that each qualified name of an element, and of an attribute, had in some
    /// generation.
    known: [AHashMap<Box<str>, (Label, u64)>; 2],
}

impl Scope {
    /// Binds a prefix on the element that is about to open at `depth`.
    pub(super) fn declare(&mut self, prefix: &str, uri: &str, depth: usize) -> Result<(), String> {
        check_binding(prefix, uri)?;
        self.bindings
            .entry(prefix.into())
            .or_default()
            .push(uri.into());
        self.declared.push((depth, prefix.into()));
        self.generation += 1;
        Ok(())
    }

    /// Ends the declarations of the element that was open at `depth`.
    #[inline]
    pub(super) fn leave(&mut self, depth: usize) {
        while let Some((_, prefix)) = self
            .declared
            .pop_if(|(declared_at, _)| *declared_at >= depth)
        {
            self.bindings.get_mut(&prefix).and_then(Vec::pop);
            self.generation += 1;
        }
    }

    pub(super) fn uri(&self, prefix: &str) -> Option<&str> {
        if prefix == "xml" {
            Some(XML_NAMESPACE)
        } else {
            self.bindings.get(prefix)?.last().map(|uri| &**uri)
        }
    }

    pub(super) fn label(
        &mut self,
        qualified: &str,
        is_attribute: bool,
        out: &mut Builder,
    ) -> Result<Label, String> {
        let known = usize::from(is_attribute);
        if let Some(&(label, generation)) = self.known[known].get(qualified)
            && generation == self.generation
        {
            return Ok(label);
        }
        if !is_qname(qualified) {
            return Err(format!(
                "`{qualified}` is not a name with at most one prefix"
            ));
        }
        let uri = match qualified.split_once(':') {
            None if is_attribute => "",
            None => self.uri("").unwrap_or_default(),
            Some((prefix, _)) => self
                .uri(prefix)
                .ok_or_else(|| format!("the prefix `{prefix}` is not declared"))?,
        };
        let label = out.intern(&Name::new(qualified, uri));
        if label > MAX_LABEL / 2 {
            return Err("the document has too many different names".into());
        }
        self.known[known].insert(qualified.into(), (label, self.generation));
        Ok(label)
    }
}
