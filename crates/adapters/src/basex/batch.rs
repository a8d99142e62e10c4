//! Fetching the same views from many documents of a database, in one query.

use std::collections::BTreeMap;

use minview_protocol::{Result, blocking};
use minview_views::Supply;
use minview_xml::PathSet;
use minview_xpath::Type;

use super::extract::{Extraction, Packing, parsed, unzip_bytes};
use super::location::Location;
use super::marks::{Listing, document_digest};
use super::reply::{garbled, text_of};
use super::server::Basex;
use super::tree::to_json;
use super::xquery::Printer;
use crate::abilities::Wanted;
use crate::journal::Mark;

/// A database, and views as XQuery.
type Group = (String, Vec<(String, Type)>);
/// Stands for the mark of a document that is not there.
const MISSING: &str = "-";

/// One document of a group.
struct Member {
    index: usize,
    wanted: Wanted,
    path: String,
    /// The subtrees that need no copy.
    held: PathSet,
}

impl Basex {
    pub(super) async fn supply_each(
        &self,
        wanted: Vec<Wanted>,
    ) -> Result<Vec<Option<(Mark, Supply)>>> {
        let mut supplies: Vec<_> = wanted.iter().map(|_| None).collect();
        let simple = wanted
            .into_iter()
            .enumerate()
            .filter(|(_, wanted)| self.identifiers(&wanted.name).is_empty());
        let simple: Vec<_> = simple.collect();
        for (group, members) in blocking(move || Ok(groups(simple))).await? {
            for (index, supply) in self.supply_group(group, members).await? {
                supplies[index] = Some(supply);
            }
        }
        Ok(supplies)
    }

    async fn supply_group(
        &self,
        (database, views): Group,
        members: Vec<Member>,
    ) -> Result<Vec<(usize, (Mark, Supply))>> {
        let location = Location::of(&database.parse()?)?;
        let listing = self.listings.get(&database).unwrap_or_default();
        let items = Extraction::in_batch(views.clone(), members[0].wanted.plan.excerpt().clone())
            .query(Packing::Nothing);
        // While the database is as it was listed, so are the marks.
        let mark = format!("if($is-listed)then''else {}", document_digest());
        let each = format!(
            "for $member in {}?* let $path:=$member(1),$d:={} \
             return if(count($d)!=1)then'{MISSING}'else(\
             let $held:=$member(2)!local:at($d,.)return({mark},{items}))",
            parsed(&members_json(&members)),
            location.at_path()
        );
        let joined = format!(
            "bin:join(for $item in({each})\
             let $bytes:=if($item instance of xs:string)then bin:encode-string($item)else $item \
             return(bin:pack-integer(bin:length($bytes),4),$bytes))"
        );
        let body = if self.compresses {
            format!("archive:create('all',{joined},map{{'format':'gzip'}})")
        } else {
            joined
        };
        let known = super::xquery::literal(&listing.state).unwrap_or("''".into());
        let query = format!(
            "let $is-listed:={}={known} return {body}",
            location.folder_state()
        );

        let reply = self
            .run_job(&query)
            .await?
            .into_iter()
            .next()
            .unwrap_or_default();
        let is_packed = self.compresses;
        let limit = self.max_reply_size;
        blocking(move || {
            let reply = if is_packed {
                unzip_bytes(&reply, limit)?
            } else {
                reply
            };
            read(&reply, members, &views, &listing, limit)
        })
        .await
    }
}

/// Left out is a document that is its whole database, or whose views are wanted only in part.
fn groups(all: Vec<(usize, Wanted)>) -> Vec<(Group, Vec<Member>)> {
    let mut groups = BTreeMap::<(String, Vec<String>), (Group, Vec<Member>)>::new();
    for (index, wanted) in all {
        let Some((database, path)) = wanted.name.as_str().split_once('/') else {
            continue;
        };
        let request = wanted.plan.request();
        let print = |(query, within): &(minview_views::Query, PathSet)| {
            let text = Printer { identifiers: &[] }.query(query.expr())?;
            (*within == PathSet::root()).then_some((text, query.expr().value_type()))
        };
        let Some(views) = request.views.iter().map(print).collect::<Option<Vec<_>>>() else {
            continue;
        };
        let has_nodes = views
            .iter()
            .any(|(_, value_type)| *value_type == Type::Nodes);
        let held = if has_nodes {
            wanted.plan.excerpt().held()
        } else {
            PathSet::default()
        };
        let key = (
            database.to_owned(),
            views.iter().map(|(text, _)| text.clone()).collect(),
        );
        let (_, members) = groups
            .entry(key)
            .or_insert_with(|| ((database.into(), views), Vec::new()));
        members.push(Member {
            index,
            path: path.into(),
            held,
            wanted,
        });
    }
    groups.into_values().collect()
}

fn members_json(members: &[Member]) -> String {
    let json = |member: &Member| {
        let held = if member.held.is_empty() {
            "null".into()
        } else {
            to_json(&member.held)
        };
        format!("[{},{held}]", serde_json::Value::from(member.path.as_str()))
    };
    format!(
        "[{}]",
        members.iter().map(json).collect::<Vec<_>>().join(",")
    )
}

/// Each item of `reply` follows its length in four bytes.
fn read(
    mut reply: &[u8],
    members: Vec<Member>,
    views: &[(String, Type)],
    listing: &Listing,
    limit: u64,
) -> Result<Vec<(usize, (Mark, Supply))>> {
    let mut items = std::iter::from_fn(|| {
        let length = u32::from_be_bytes(reply.split_off(..4)?.try_into().ok()?);
        Some(reply.split_off(..length as usize)?.to_vec())
    });
    let mut supplies = Vec::new();
    for Member {
        index,
        wanted,
        path,
        ..
    } in members
    {
        let mark = text_of(
            items
                .next()
                .ok_or_else(|| garbled("a document is missing"))?,
        )?;
        if mark == MISSING {
            continue;
        }
        let extraction = Extraction::in_batch(views.to_vec(), wanted.plan.excerpt().clone());
        let extracted = extraction.read(&mut items, Packing::Nothing, limit)?;
        let mark = if mark.is_empty() {
            listing.mark(&path).cloned()
        } else {
            Some(mark)
        };
        supplies.extend(mark.map(|mark| {
            (
                index,
                (
                    mark,
                    Supply::extracted(extracted.selections, extracted.excerpt),
                ),
            )
        }));
    }
    Ok(supplies)
}
