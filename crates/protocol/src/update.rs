//! An update, parsed.

use base64::prelude::{BASE64_STANDARD_NO_PAD as BASE64, Engine};
use minview_views::Operation;
use minview_xml::{Content, Decoder, Edit, Encoder, Footprint, Name, Placement};
use minview_xpath::{Expr, Type};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::wire::{ChangeRecord, Op, Position, UpdateReply, UpdateRequest};
use crate::{Conditions, Limits, Problem, QueryParser, Result, Stamp};

/// Tells an update from another that is sent with the same idempotency key. It is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fingerprint {
    /// All that the first release stores and reads.
    #[serde(rename = "fingerprint")]
    pub crc32: u32,
    /// In Base64. Where it is stored, it decides.
    #[serde(default)]
    pub sha256: Option<String>,
}

/// A parsed update.
#[derive(Clone, Debug)]
pub struct Update {
    /// As it came.
    pub request: UpdateRequest,
    /// The target and the edit of each operation.
    pub operations: Vec<(Expr, Edit)>,
    /// Those of the request's headers.
    pub conditions: Conditions,
}

impl Update {
    /// Parses a request.
    pub fn parse(request: UpdateRequest, limits: &Limits) -> Result<Self> {
        Ok(Self {
            operations: operations(&request, limits)?,
            request,
            conditions: Conditions::default(),
        })
    }

    /// Parses one that another server has accepted.
    pub fn accepted(request: UpdateRequest) -> Result<Self> {
        Self::parse(request, &Limits::lifted())
    }

    /// Refuses the update unless it is for any version or this one.
    pub fn check_version(&self, stamp: Stamp) -> Result<()> {
        match self
            .request
            .if_version
            .filter(|&wanted| wanted != stamp.version)
        {
            Some(wanted) => Err(Problem::conflict(format!(
                "the document is at version {}, not {wanted}",
                stamp.version
            ))),
            None => Ok(()),
        }
    }

    /// The reply to this update, where an earlier one with its idempotency key had this fingerprint
    /// and reply.
    pub fn repeat(&self, earlier: &Fingerprint, reply: UpdateReply) -> Result<UpdateReply> {
        let own = self.fingerprint();
        let is_same = if earlier.sha256.is_some() {
            earlier.sha256 == own.sha256
        } else {
            earlier.crc32 == own.crc32
        };
        if is_same {
            Ok(reply)
        } else {
            Err(Problem::impossible(
                "this Idempotency-Key was used for another update",
            ))
        }
    }

    /// What a feed says of it where only the statement is known.
    pub fn stated(&self) -> ChangeRecord {
        ChangeRecord::new(self.request.clone(), Vec::new(), &[])
    }

    /// That of its request.
    pub fn fingerprint(&self) -> Fingerprint {
        let json = serde_json::to_vec(&self.request).unwrap_or_default();
        Fingerprint {
            crc32: crc32fast::hash(&json),
            sha256: Some(BASE64.encode(Sha256::digest(&json))),
        }
    }
}

impl ChangeRecord {
    /// For an update whose operations selected so many nodes, at these places.
    pub fn new(request: UpdateRequest, matched: Vec<usize>, footprints: &[Footprint]) -> Self {
        let encode = |footprint: &Footprint| {
            let mut out = Encoder::default();
            footprint.encode(&mut out);
            BASE64.encode(out.into_bytes())
        };
        let UpdateRequest {
            ops,
            namespaces,
            variables,
            ..
        } = request;
        Self {
            ops,
            namespaces,
            variables,
            matched,
            footprints: footprints.iter().map(encode).collect(),
        }
    }

    /// The update, and its footprints if they are known.
    pub fn parse(&self) -> Result<(Update, Vec<Footprint>)> {
        let Self {
            ops,
            namespaces,
            variables,
            ..
        } = self.clone();
        let decode = |text: &String| {
            let bytes = BASE64.decode(text).map_err(Problem::malformed)?;
            Ok(Footprint::decode(&mut Decoder::new(&bytes))?)
        };
        let footprints = self.footprints.iter().map(decode).collect::<Result<_>>()?;
        Ok((
            Update::accepted(UpdateRequest {
                ops,
                namespaces,
                variables,
                if_version: None,
            })?,
            footprints,
        ))
    }

    /// Its operations, for upkeep.
    pub fn operations(&self) -> Result<Vec<Operation>> {
        let (update, footprints) = self.parse()?;
        let mut footprints = footprints.into_iter();
        let operation = |(target, edit)| match footprints.next() {
            Some(footprint) => Operation::new(target, edit, footprint),
            None => Operation::stated(target, edit, None),
        };
        Ok(update.operations.into_iter().map(operation).collect())
    }
}

/// The target and the edit of each operation.
fn operations(request: &UpdateRequest, limits: &Limits) -> Result<Vec<(Expr, Edit)>> {
    limits.check_count(request.ops.len(), "operations")?;
    let mut parser = QueryParser::new(&request.namespaces, &request.variables, limits)?;
    let namespaces: Vec<(&str, &str)> = request
        .namespaces
        .iter()
        .map(|(prefix, uri)| (&**prefix, &**uri))
        .collect();
    let mut parse = |op: &Op| {
        let target = parser.parse(op.target())?;
        if target.value_type() != Type::Nodes {
            return Err(Problem::impossible("a target must select nodes"));
        }
        Ok((target, edit(op, &namespaces)?))
    };
    request
        .ops
        .iter()
        .enumerate()
        .map(|(index, op)| parse(op).map_err(|problem| problem.in_operation(index)))
        .collect()
}

fn edit(op: &Op, namespaces: &[(&str, &str)]) -> Result<Edit> {
    let uri_of = |wanted: &str| {
        namespaces
            .iter()
            .find(|(prefix, _)| *prefix == wanted)
            .map(|(_, uri)| *uri)
    };
    let resolve = |name: &str| Name::resolve(name, uri_of).map_err(Problem::malformed);
    Ok(match op {
        Op::Insert { xml, position, .. } => {
            let placement = match position {
                Some(Position::First) => Placement::First,
                Some(Position::Last) | None => Placement::Last,
                Some(Position::Before) => Placement::Before,
                Some(Position::After) => Placement::After,
            };
            Edit::Insert(placement, Content::parse(xml, namespaces)?)
        }
        Op::Delete { .. } => Edit::Delete,
        Op::Replace { xml, .. } => Edit::Replace(Content::parse(xml, namespaces)?),
        Op::Rename { name, .. } => Edit::Rename(resolve(name)?),
        Op::Set { value, .. } => Edit::Set(value.clone()),
        Op::SetAttribute { name, value, .. } => Edit::SetAttribute(resolve(name)?, value.clone()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn setting(value: &str) -> Update {
        Update::accepted(UpdateRequest::new([Op::Set {
            target: "/a".into(),
            value: value.into(),
        }]))
        .unwrap()
    }

    fn reply() -> UpdateReply {
        UpdateReply {
            epoch: "1".into(),
            version: 2,
            matched: vec![1],
        }
    }

    #[test]
    fn two_updates_with_one_crc_are_told_apart() {
        let [first, second] = ["plumless", "buckeroo"].map(setting);
        assert_eq!(first.fingerprint().crc32, second.fingerprint().crc32);
        assert!(first.repeat(&first.fingerprint(), reply()).is_ok());
        assert!(second.repeat(&first.fingerprint(), reply()).is_err());
    }

    #[test]
    fn a_fingerprint_of_the_first_release_still_counts() {
        let json = format!(r#"{{"fingerprint":{}}}"#, setting("1").fingerprint().crc32);
        let stored: Fingerprint = serde_json::from_str(&json).unwrap();
        assert!(setting("1").repeat(&stored, reply()).is_ok());
        assert!(setting("2").repeat(&stored, reply()).is_err());
    }
}
