//! An update, parsed.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::own_clock::Moment;

use base64::prelude::{BASE64_STANDARD_NO_PAD as BASE64, Engine};
use minview_views::Operation;
use minview_xml::{
    Content, Decoder, Document, Edit, Encoder, Footprint, Kind, Name, NodeId, Placement,
};
use minview_xpath::{Expr, Type};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{Limits, QueryParser};
use minview_protocol::wire::{ChangeRecord, Op, Position, UpdateBody, UpdateRequest, Updated};
use minview_protocol::{Conditions, Problem, Result, Stamp};

/// URIs by prefix. The empty prefix is the default namespace.
type Scope = BTreeMap<String, String>;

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
    /// Those of its operations.
    pub targets: Vec<Expr>,
    /// The same. `None` if it inherits namespaces, so that its edits depend on where they act.
    pub edits: Option<Vec<Edit>>,
    /// Those of the request's headers.
    pub conditions: Conditions,
    /// For a notice, how many nodes each operation selected, if it says so.
    pub matched: Option<Vec<usize>>,
    /// For a notice, how long ago the write began at most, and when that was said.
    pub began: Option<(Duration, Moment)>,
}

impl Update {
    /// Parses a request.
    pub fn parse(body: impl Into<UpdateBody>, limits: &Limits) -> Result<Self> {
        let UpdateBody {
            request,
            inherit_namespaces,
            ..
        } = body.into();
        limits.check_count(request.ops.len(), "operations")?;
        let mut parser = QueryParser::new(&request.namespaces, &request.variables, limits)?;
        let mut targets = Vec::new();
        let mut edits = (!inherit_namespaces).then(Vec::new);
        for (index, op) in request.ops.iter().enumerate() {
            let mut parse = || {
                if targets.push_mut(parser.parse(op.target())?).value_type() != Type::Nodes {
                    return Err(Problem::impossible("a target must select nodes"));
                }
                if let Some(edits) = &mut edits {
                    edits.push(edit(op, &request.namespaces, false)?);
                }
                Ok(())
            };
            parse().map_err(|problem| problem.in_operation(index))?;
        }
        Ok(Self {
            request,
            targets,
            edits,
            conditions: Conditions::default(),
            matched: None,
            began: None,
        })
    }

    /// Parses one that another server has accepted.
    pub fn accepted(body: impl Into<UpdateBody>) -> Result<Self> {
        Self::parse(body, &Limits::lifted())
    }

    /// What was sent.
    pub fn body(&self) -> UpdateBody {
        UpdateBody::new(self.request.clone(), self.edits.is_none())
    }

    /// The target and the edit of each operation, where no document is at hand.
    pub fn operations(&self) -> Result<Vec<(Expr, Edit)>> {
        let edits = self.edits.clone().ok_or_else(|| {
            Problem::impossible("only a minview origin takes `inherit_namespaces`")
        })?;
        Ok(self.targets.iter().cloned().zip(edits).collect())
    }

    /// The edit of one operation on these `targets`, and the namespaces that it inherits there, if
    /// it does.
    pub fn edit_at(
        &self,
        index: usize,
        document: &Document,
        targets: &[NodeId],
    ) -> Result<(Edit, Option<Scope>)> {
        if let Some(edits) = &self.edits {
            return Ok((edits[index].clone(), None));
        }
        let op = &self.request.ops[index];
        let mut scopes = targets.iter().map(|&target| scope(op, document, target));
        let first = scopes.next();
        if scopes.any(|other| Some(&other) != first.as_ref()) {
            return Err(Problem::impossible(
                "its targets lie in different namespaces, so it cannot inherit them",
            ));
        }
        // With no target there is nothing to inherit, and nothing to do.
        let Some(scope) = first else {
            return Ok((Edit::Delete, Some(Scope::new())));
        };
        Ok((self.edit_in(index, &scope)?, Some(scope)))
    }

    fn edit_in(&self, index: usize, scope: &Scope) -> Result<Edit> {
        let mut namespaces = scope.clone();
        namespaces.extend(self.request.namespaces.clone());
        edit(&self.request.ops[index], &namespaces, true)
    }

    /// Says so if the operation at `index` takes elements out of the default namespace around them.
    pub fn warning(
        index: usize,
        document: &Document,
        targets: &[NodeId],
        edit: &Edit,
    ) -> Option<String> {
        let is_inside = match edit {
            Edit::Rename(name) if name.uri().is_empty() => true,
            Edit::Insert(placement, content) if content.leaves_default_namespace() => {
                matches!(placement, Placement::First | Placement::Last)
            }
            Edit::Replace(content) if content.leaves_default_namespace() => false,
            _ => return None,
        };
        let default = |&target: &NodeId| {
            let host = if is_inside {
                target
            } else {
                document.parent(target)?
            };
            let in_scope =
                (document.kind(host) == Kind::Element).then(|| document.namespaces(host))?;
            in_scope
                .into_iter()
                .find(|(prefix, _)| prefix.is_empty())
                .map(|(_, uri)| uri)
        };
        let uri = targets
            .iter()
            .filter(|_| document.may_have_namespaces())
            .find_map(default)?;
        Some(format!(
            "operation {index} wrote xmlns=\"\", so its elements are in no namespace and not in `{uri}`; \
             set `inherit_namespaces` to put them in it"
        ))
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
    pub fn repeat(&self, earlier: &Fingerprint, reply: Updated) -> Result<Updated> {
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
        let record = ChangeRecord::new(
            self.request.clone(),
            self.matched.clone().unwrap_or_default(),
            &[],
        );
        ChangeRecord {
            began: self.began.map(|(ago, said)| said.minus(ago).written()),
            ..record
        }
    }

    /// That of its request.
    pub fn fingerprint(&self) -> Fingerprint {
        let json = serde_json::to_vec(&self.body()).unwrap_or_default();
        Fingerprint {
            crc32: crc32fast::hash(&json),
            sha256: Some(BASE64.encode(Sha256::digest(&json))),
        }
    }
}

/// The target and the edit of each operation.
type Statements = Vec<(Expr, Edit)>;

/// Making and reading the record of an update, which takes the XML reader and XPath.
pub trait Recorded {
    /// For an update whose operations selected so many nodes, at these places.
    fn new(request: UpdateRequest, matched: Vec<usize>, footprints: &[Footprint]) -> Self;

    /// The target and the edit of each operation, and their footprints if they are known.
    fn parse(&self) -> Result<(Statements, Vec<Footprint>)>;

    /// Its operations, for upkeep.
    fn operations(&self) -> Result<Vec<Operation>>;
}

impl Recorded for ChangeRecord {
    fn new(request: UpdateRequest, matched: Vec<usize>, footprints: &[Footprint]) -> Self {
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
            scopes: Vec::new(),
            began: None,
        }
    }

    fn parse(&self) -> Result<(Statements, Vec<Footprint>)> {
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
        let request = UpdateRequest {
            ops,
            namespaces,
            variables,
            if_version: None,
        };
        let update = Update::accepted(UpdateBody::new(request, !self.scopes.is_empty()))?;
        if self.scopes.len() != update.targets.len() {
            return Ok((update.operations()?, footprints));
        }
        let operation = |(index, scope)| {
            let has_target = self.matched.get(index) != Some(&0);
            let edit = if has_target {
                update.edit_in(index, scope)?
            } else {
                Edit::Delete
            };
            Ok((update.targets[index].clone(), edit))
        };
        Ok((
            self.scopes
                .iter()
                .enumerate()
                .map(operation)
                .collect::<Result<_>>()?,
            footprints,
        ))
    }

    fn operations(&self) -> Result<Vec<Operation>> {
        let (operations, footprints) = self.parse()?;
        let mut footprints = footprints.into_iter();
        let mut matched = self.matched.iter().copied();
        let operation = |(target, edit)| match footprints.next() {
            Some(footprint) => Operation::new(target, edit, footprint),
            None => Operation::stated(target, edit, None).with_matched(matched.next()),
        };
        Ok(operations.into_iter().map(operation).collect())
    }
}

/// The namespaces that `op` could take from the place where it acts on `target`.
fn scope(op: &Op, document: &Document, target: NodeId) -> Scope {
    let parent = document.parent(target).unwrap_or(NodeId::ROOT);
    let (text, host, takes_default) = match op {
        Op::Insert {
            xml,
            position: Some(Position::Before | Position::After),
            ..
        }
        | Op::Replace { xml, .. } => (xml, parent, true),
        Op::Insert { xml, .. } => (xml, target, true),
        Op::Rename { name, .. } if document.kind(target) == Kind::Element => (name, target, true),
        Op::Rename { name, .. } => (name, parent, false),
        Op::SetAttribute { name, .. } => (name, target, false),
        Op::Delete { .. } | Op::Set { .. } => return Scope::new(),
    };
    let may_use = |prefix: &str| match prefix {
        "" => takes_default,
        _ => prefix != "xml" && text.contains(&format!("{prefix}:")),
    };
    let used = document
        .namespaces(host)
        .into_iter()
        .filter(|(prefix, _)| may_use(prefix));
    used.map(|(prefix, uri)| (prefix.into(), uri.into()))
        .collect()
}

fn edit(op: &Op, namespaces: &Scope, inherits: bool) -> Result<Edit> {
    let uri_of = |prefix: &str| namespaces.get(prefix).map(String::as_str);
    let resolve = |name: &str| {
        let name = Name::resolve(name, uri_of).map_err(Problem::malformed)?;
        let default = uri_of("").filter(|_| name.prefix().is_empty());
        Result::<Name>::Ok(
            default
                .map(|uri| Name::new(name.qualified(), uri))
                .unwrap_or(name),
        )
    };
    let content = |xml: &str| {
        let pairs: Vec<(&str, &str)> = namespaces
            .iter()
            .map(|(prefix, uri)| (&**prefix, &**uri))
            .collect();
        if inherits {
            Content::parse_in_scope(xml, &pairs)
        } else {
            Content::parse(xml, &pairs)
        }
    };
    Ok(match op {
        Op::Insert { xml, position, .. } => {
            let placement = match position {
                Some(Position::First) => Placement::First,
                Some(Position::Last) | None => Placement::Last,
                Some(Position::Before) => Placement::Before,
                Some(Position::After) => Placement::After,
            };
            Edit::Insert(placement, content(xml)?)
        }
        Op::Delete { .. } => Edit::Delete,
        Op::Replace { xml, .. } => Edit::Replace(content(xml)?),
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

    fn reply() -> Updated {
        Updated::new(
            minview_protocol::wire::UpdateReply {
                epoch: "1".into(),
                version: 2,
                matched: vec![1],
            },
            Vec::new(),
        )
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
