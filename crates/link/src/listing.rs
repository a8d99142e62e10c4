//! Many names with their states, in a few bytes each.

use ahash::AHashMap;
use base64::Engine;
use base64::prelude::BASE64_STANDARD_NO_PAD as BASE64;
use minview_xml::{Decoder, Encoder, Garbled};
use serde::{Deserialize, Serialize};

use crate::feed::Attachment;
use minview_protocol::{DocumentName, Problem, Result, Stamp};

/// Writes or reads names and stamps, each as its difference from the one before.
#[derive(Default)]
pub(crate) struct Previous {
    name: String,
    epoch: u64,
}

impl Previous {
    pub(crate) fn encode(&mut self, name: &DocumentName, stamp: Stamp, out: &mut Encoder) {
        let name = name.as_str();
        let same = name
            .bytes()
            .zip(self.name.bytes())
            .take_while(|(a, b)| a == b);
        let shared = name.floor_char_boundary(same.count());
        out.number(shared as u64);
        out.string(&name[shared..]);
        out.number(stamp.epoch ^ self.epoch);
        out.number(stamp.version);
        out.number(stamp.tag.into());
        name.clone_into(&mut self.name);
        self.epoch = stamp.epoch;
    }

    pub(crate) fn decode(&mut self, input: &mut Decoder<'_>) -> Result<(DocumentName, Stamp)> {
        let shared = input.number()? as usize;
        if !self.name.is_char_boundary(shared) {
            return Err(Garbled("a name does not follow from the one before").into());
        }
        self.name.truncate(shared);
        self.name.push_str(input.string()?);
        self.epoch ^= input.number()?;
        let stamp = Stamp {
            epoch: self.epoch,
            version: input.number()?,
            tag: input.number()? as u32,
        };
        Ok((self.name.parse()?, stamp))
    }
}

/// One document at one state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    /// Its name.
    pub name: DocumentName,
    /// The default stamp is no state at all.
    pub stamp: Stamp,
    /// Its DTD at that state.
    pub dtd: Option<Attachment>,
}

/// Documents, which take the fewest bytes in the order of their names. Each DTD is sent once.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Listing(pub Vec<Listed>);

impl Listing {
    /// Whether it has no document.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromIterator<(DocumentName, Stamp)> for Listing {
    fn from_iter<I: IntoIterator<Item = (DocumentName, Stamp)>>(all: I) -> Self {
        Self(
            all.into_iter()
                .map(|(name, stamp)| Listed {
                    name,
                    stamp,
                    dtd: None,
                })
                .collect(),
        )
    }
}

impl From<Listing> for String {
    fn from(listing: Listing) -> Self {
        let mut out = Encoder::default();
        let mut previous = Previous::default();
        let mut dtds = AHashMap::new();
        out.number(listing.0.len() as u64);
        for Listed { name, stamp, dtd } in &listing.0 {
            previous.encode(name, *stamp, &mut out);
            let Some(dtd) = dtd else {
                out.number(0);
                continue;
            };
            let next = dtds.len() as u64 + 1;
            let number = *dtds.entry(dtd).or_insert(next);
            out.number(number);
            if number == next {
                out.string(&dtd.root);
                out.string(&dtd.text);
            }
        }
        BASE64.encode(out.into_bytes())
    }
}

impl TryFrom<String> for Listing {
    type Error = Problem;

    fn try_from(text: String) -> Result<Self> {
        let bytes = BASE64.decode(text).map_err(Problem::malformed)?;
        let mut input = Decoder::new(&bytes);
        let mut previous = Previous::default();
        let mut dtds = vec![None];
        let mut all = Vec::new();
        for _ in 0..input.number()? {
            let (name, stamp) = previous.decode(&mut input)?;
            let number = input.number()? as usize;
            if number == dtds.len() {
                dtds.push(Some(Attachment {
                    root: input.string()?.into(),
                    text: input.string()?.into(),
                }));
            }
            let dtd = dtds
                .get(number)
                .ok_or(Garbled("a DTD is used before it is given"))?;
            all.push(Listed {
                name,
                stamp,
                dtd: dtd.clone(),
            });
        }
        Ok(Self(all))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_listing_comes_back_whole() {
        let dtd = Attachment {
            text: "<!ELEMENT r EMPTY>".into(),
            root: "r".into(),
        };
        let listed = |(index, name): (usize, &str)| Listed {
            name: name.parse().unwrap(),
            stamp: Stamp::new_epoch().next(),
            dtd: (index % 2 == 1).then(|| dtd.clone()),
        };
        // The first two share half a character.
        let listing = Listing(
            ["a/è", "a/é", "a/é/b", "b"]
                .into_iter()
                .enumerate()
                .map(listed)
                .collect(),
        );
        assert_eq!(
            Listing::try_from(String::from(listing.clone())).unwrap(),
            listing
        );
    }
}
