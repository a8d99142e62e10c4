//! What the operator asks to have followed.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use minview_protocol::client::Url;
use minview_protocol::{DocumentName, NamePattern, Problem, Result};

/// The sources of an origin. Each field is a flag.
#[derive(Clone)]
#[non_exhaustive]
pub struct Following {
    /// No name may be another's, or lie below one.
    pub sources: Vec<Source>,
    /// How often each is checked.
    pub poll: Duration,
    /// Names and values of headers for URLs. A name `DOC/Header` is for the source `DOC` alone.
    pub headers: Vec<(String, String)>,
    /// Certificates in PEM to trust for URLs, in place of the system's.
    pub ca: Option<Vec<u8>>,
    /// What a file may take from other files.
    pub reading: minview_files::Reading,
}

/// A file, a folder or a URL, and the name of its documents. It is parsed from `NAME=SOURCE`.
#[derive(Clone)]
pub struct Source {
    pub(super) name: DocumentName,
    pub(super) location: Location,
}

#[derive(Clone)]
pub(super) enum Location {
    /// Whether it is a file or a folder is seen at each check.
    Path(PathBuf),
    Url(Url),
}

impl Following {
    /// These sources, checked so often.
    pub fn new(sources: Vec<Source>, poll: Duration) -> Self {
        Self {
            sources,
            poll,
            headers: Vec::new(),
            ca: None,
            reading: Default::default(),
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        for (index, source) in self.sources.iter().enumerate() {
            let clashes = |other: &&Source| {
                source.is_at_or_above(&other.name) || other.is_at_or_above(&source.name)
            };
            if let Some(other) = self.sources[..index].iter().find(clashes) {
                let detail = format!(
                    "--follow {} and --follow {} could name the same document",
                    other.name, source.name
                );
                return Err(Problem::malformed(detail));
            }
        }
        for (name, _) in &self.headers {
            let wanted = name.rsplit_once('/').map(|(document, _)| document);
            let takes_it = |source: &Source| {
                matches!(source.location, Location::Url(_))
                    && wanted.is_none_or(|wanted| wanted == source.name.as_str())
            };
            if !self.sources.iter().any(takes_it) {
                return Err(Problem::malformed(
                    "a --follow-header is for no followed URL",
                ));
            }
        }
        Ok(())
    }
}

impl Source {
    /// The name of its document, or the start of their names.
    pub fn name(&self) -> &DocumentName {
        &self.name
    }

    /// Whether `name` is one that it has, or could come to have.
    pub(super) fn covers(&self, name: &DocumentName) -> bool {
        let may_be_folder = || matches!(&self.location, Location::Path(path) if !path.is_file());
        *name == self.name || self.is_at_or_above(name) && may_be_folder()
    }

    pub(super) fn may_match(&self, pattern: &NamePattern) -> bool {
        let is_folder = matches!(&self.location, Location::Path(path) if !path.is_file());
        pattern.matches(self.name.as_str())
            || is_folder && pattern.may_match_below(self.name.as_str())
    }

    pub(super) fn is_at_or_above(&self, name: &DocumentName) -> bool {
        name.as_str()
            .strip_prefix(self.name.as_str())
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    }

    /// Without the parts of a URL that may hold a secret.
    pub(super) fn shown(&self) -> String {
        match &self.location {
            Location::Path(path) => path.display().to_string(),
            Location::Url(url) => format!("{}{}", url.origin().ascii_serialization(), url.path()),
        }
    }
}

impl FromStr for Source {
    type Err = Problem;

    fn from_str(text: &str) -> Result<Self> {
        let form = || Problem::malformed("--follow takes NAME=SOURCE, such as shop=shop.xml");
        let (name, source) = text
            .split_once('=')
            .filter(|(name, source)| !name.contains("://") && !source.is_empty())
            .ok_or_else(form)?;
        let location = if source.contains("://") {
            let url = Url::parse(source)
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https"));
            Location::Url(url.ok_or_else(|| {
                Problem::malformed("a followed URL starts with http:// or https://")
            })?)
        } else {
            Location::Path(source.into())
        };
        Ok(Self {
            name: name.parse()?,
            location,
        })
    }
}
