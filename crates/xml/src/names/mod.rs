//! Names: their syntax, and the table that interns them.

mod table;
mod vocabulary;

pub(crate) use table::Names;

/// The namespace that the prefix `xml` is always bound to.
pub const XML_NAMESPACE: &str = "http://www.w3.org/XML/1998/namespace";

const XMLNS_NAMESPACE: &str = "http://www.w3.org/2000/xmlns/";

/// The name of a node as the document spells it, with the namespace that its prefix stood for.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    qualified: Box<str>,
    local_start: usize,
    uri: Box<str>,
}

impl Name {
    /// `uri` is empty for a name in no namespace.
    pub fn new(qualified: &str, uri: &str) -> Self {
        let local_start = qualified.len() - local_part(qualified).len();
        Self {
            qualified: qualified.into(),
            local_start,
            uri: uri.into(),
        }
    }

    /// The name `qualified`, if it is one and `uri_of` knows its prefix. Without a prefix it is in
    /// no namespace.
    pub fn resolve<'a>(
        qualified: &str,
        uri_of: impl FnOnce(&str) -> Option<&'a str>,
    ) -> Result<Self, String> {
        let uri = match qualified.split_once(':') {
            _ if !is_qname(qualified) => return Err(format!("`{qualified}` is not an XML name")),
            None => "",
            Some(("xml", _)) => XML_NAMESPACE,
            Some((prefix, _)) => {
                let uri = uri_of(prefix)
                    .ok_or_else(|| format!("the prefix `{prefix}` is not declared"))?;
                check_binding(prefix, uri).map(|()| uri)?
            }
        };
        Ok(Self::new(qualified, uri))
    }

    /// Whether an attribute with this name needs a namespace declaration in scope.
    pub fn needs_declaration(&self) -> bool {
        !matches!(self.prefix(), "" | "xml")
    }

    /// The name with its prefix.
    pub fn qualified(&self) -> &str {
        &self.qualified
    }

    /// The prefix, or `""`.
    pub fn prefix(&self) -> &str {
        &self.qualified[..self.local_start.saturating_sub(1)]
    }

    /// The name without its prefix.
    pub fn local(&self) -> &str {
        &self.qualified[self.local_start..]
    }

    /// The namespace, or `""`.
    pub fn uri(&self) -> &str {
        &self.uri
    }
}

/// A test on names, worked out once for one document. See
/// [`Document::name_filter`](crate::Document::name_filter).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NameFilter(pub(crate) Labels);

impl NameFilter {
    #[inline]
    pub(crate) fn passes(&self, label: Label) -> bool {
        match &self.0 {
            Labels::None => false,
            Labels::One(wanted) => label == *wanted,
            Labels::Several(wanted) => wanted.get(label as usize) == Some(&true),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Labels {
    None,
    One(Label),
    /// Indexed by label, up to the last that passes.
    Several(Vec<bool>),
}

/// An index into [`Names`].
pub(crate) type Label = u32;

/// The label of nodes that have no name.
pub(crate) const UNNAMED: Label = 0;

/// `a == b`. Most names are so short that a call of `memcmp` costs more than comparing them.
#[inline(always)]
pub(crate) fn is_same_name(a: &[u8], b: &[u8]) -> bool {
    /// For slices of `N` to twice `N` bytes, whose two ends cover them.
    #[inline(always)]
    fn by_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        (a.first_chunk::<N>() == b.first_chunk()) & (a.last_chunk::<N>() == b.last_chunk())
    }
    match a.len() {
        length if length != b.len() => false,
        4..=8 => by_ends::<4>(a, b),
        9..=16 => by_ends::<8>(a, b),
        2..=3 => by_ends::<2>(a, b),
        _ => a == b,
    }
}

fn local_part(qualified: &str) -> &str {
    let colon = qualified.bytes().position(|byte| byte == b':');
    colon.map_or(qualified, |colon| &qualified[colon + 1..])
}

/// Whether a declaration may bind `prefix` to `uri`.
pub(crate) fn check_binding(prefix: &str, uri: &str) -> Result<(), String> {
    if !prefix.is_empty() && !is_ncname(prefix) {
        Err(format!("`{prefix}` cannot be a prefix"))
    } else if prefix == "xmlns"
        || uri == XMLNS_NAMESPACE
        || (prefix == "xml") != (uri == XML_NAMESPACE)
    {
        Err("the prefixes `xml` and `xmlns` and their namespaces are reserved".into())
    } else if !prefix.is_empty() && uri.is_empty() {
        Err(format!(
            "the prefix `{prefix}` cannot be bound to an empty namespace"
        ))
    } else if !uri.chars().all(is_xml_char) {
        Err(format!(
            "the namespace of `{prefix}` has a character that XML does not allow"
        ))
    } else {
        Ok(())
    }
}

/// Whether XML counts `c` as white space.
pub fn is_space(c: char) -> bool {
    matches!(c, ' ' | '\t' | '\n' | '\r')
}

/// Whether a name without a colon may start with `c`.
pub fn is_name_start(c: char) -> bool {
    matches!(c, 'a'..='z' | 'A'..='Z' | '_')
        || !c.is_ascii()
            && matches!(c,
                '\u{C0}'..='\u{D6}' | '\u{D8}'..='\u{F6}' | '\u{F8}'..='\u{2FF}' | '\u{370}'..='\u{37D}'
                | '\u{37F}'..='\u{1FFF}' | '\u{200C}'..='\u{200D}' | '\u{2070}'..='\u{218F}'
                | '\u{2C00}'..='\u{2FEF}' | '\u{3001}'..='\u{D7FF}' | '\u{F900}'..='\u{FDCF}'
                | '\u{FDF0}'..='\u{FFFD}' | '\u{10000}'..='\u{EFFFF}')
}

/// Whether a name without a colon may go on with `c`.
pub fn is_name_char(c: char) -> bool {
    is_name_start(c)
        || matches!(c, '0'..='9' | '-' | '.' | '\u{B7}' | '\u{300}'..='\u{36F}' | '\u{203F}'..='\u{2040}')
}

/// Whether `name` is a name without a colon.
pub fn is_ncname(name: &str) -> bool {
    name.starts_with(is_name_start) && name.chars().all(is_name_char)
}

pub(crate) fn is_qname(name: &str) -> bool {
    name.splitn(2, ':').all(is_ncname)
}

/// Whether an XML document may hold `c` at all.
pub fn is_xml_char(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

/// Whether `c` is allowed only in XML 1.1, and there only as a reference.
pub(crate) fn is_control(c: char) -> bool {
    matches!(c, '\u{1}'..' ') && !is_xml_char(c)
}
