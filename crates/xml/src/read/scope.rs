//! The namespace declarations in force while reading, and the labels that names get under them.

use ahash::AHashMap;

use crate::names::{Label, XML_NAMESPACE, check_binding, is_qname, is_same_name};
use crate::store::{Builder, MAX_LABEL};

/// How many recent names of elements, and of attributes, are remembered.
const REMEMBERED: usize = 256;

pub(super) struct Scope {
    /// By prefix, innermost last.
    bindings: AHashMap<Box<str>, Vec<Box<str>>>,
    /// The depth and prefix of each declaration, innermost last.
    declared: Vec<(usize, Box<str>)>,
    /// Rises whenever `bindings` changes. It is never zero.
    generation: u64,
    /// Labels that names of elements, and of attributes, have had, each with the generation then.
    /// A name has one [place](place_of), and takes it from any other.
    recent: [[(Label, u64); REMEMBERED]; 2],
}

impl Default for Scope {
    fn default() -> Self {
        Self {
            bindings: AHashMap::new(),
            declared: Vec::new(),
            generation: 1,
            recent: [[(0, 0); REMEMBERED]; 2],
        }
    }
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

    #[inline(always)]
    pub(super) fn label(
        &mut self,
        qualified: &str,
        is_attribute: bool,
        out: &mut Builder,
    ) -> Result<Label, String> {
        let place = place_of(qualified);
        let (label, generation) = self.recent[usize::from(is_attribute)][place];
        let known = out.name(label).qualified();
        if generation == self.generation && is_same_name(known.as_bytes(), qualified.as_bytes()) {
            return Ok(label);
        }
        let label = self.look_up(qualified, is_attribute, out)?;
        self.recent[usize::from(is_attribute)][place] = (label, self.generation);
        Ok(label)
    }

    #[cold]
    fn look_up(
        &self,
        qualified: &str,
        is_attribute: bool,
        out: &mut Builder,
    ) -> Result<Label, String> {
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
        let label = out.intern_parts(qualified, uri);
        if label > MAX_LABEL / 2 {
            return Err("the document has too many different names".into());
        }
        Ok(label)
    }
}

/// A hash of a name's length and three of its bytes. A collision costs only a proper lookup.
#[inline]
fn place_of(name: &str) -> usize {
    let bytes = name.as_bytes();
    let byte = |at: usize| bytes.get(at).copied().unwrap_or(0);
    let last = bytes.len().wrapping_sub(1);
    let sample = u32::from_le_bytes([byte(0), byte(bytes.len() / 2), byte(last), last as u8]);
    (sample.wrapping_mul(0x9E37_79B1) >> 24) as usize % REMEMBERED
}
