//! Which documents there are, and the marks of all those in a database.
//!
//! A database's documents fall into 64 groups by their paths. The proxy names the groups that it
//! knows by their digests, and BaseX sends only the others. So a listing after one write is small.

use std::collections::BTreeMap;
use std::sync::Arc;

use minview_protocol::wire::DocumentInfo;
use minview_protocol::{DocumentName, NamePattern, Result};

use super::dialect::{OPEN, PATH};
use super::extract::unzip;
use super::location::{Location, STAGED};
use super::marks::{Listing, digest, document_digest};
use super::pool::Effect;
use super::reply::{garbled, text_of};
use super::server::Basex;
use super::xquery::literal;
use crate::journal::Mark;

impl Basex {
    pub(super) async fn documents(
        &self,
        pattern: Option<&NamePattern>,
    ) -> Result<Vec<DocumentInfo>> {
        if let Some(pattern) = pattern.filter(|pattern| pattern.start().contains('/')) {
            let info = |(name, _): (DocumentName, _)| DocumentInfo {
                name: name.to_string(),
                version: None,
                size: None,
            };
            return Ok(self
                .marks_in_one_database(pattern)
                .await?
                .into_iter()
                .map(info)
                .collect());
        }
        // A database that cannot be opened must not hide the others.
        let query = format!(
            "for $db in db:list-details()[not(starts-with(.,'{STAGED}'))]\
             let $paths:=try{{{OPEN}($db)!db:path(.)}}catch*{{()}}\
             return if($db/@resources=1)then $paths!concat($db/@size,' ',$db)else $paths!concat(' ',$db,'/',.)"
        );
        let mut documents = Vec::new();
        for item in self.run(&query, Effect::Reads).await? {
            let line = text_of(item)?;
            let (size, name) = line
                .split_once(' ')
                .ok_or_else(|| garbled("a database has no size"))?;
            if name.parse::<DocumentName>().is_ok() {
                documents.push(DocumentInfo {
                    name: name.into(),
                    version: None,
                    size: size.parse().ok(),
                });
            }
        }

        documents.retain(|info| pattern.is_none_or(|pattern| pattern.matches(&info.name)));
        Ok(documents)
    }

    pub(super) async fn marks_of(
        &self,
        pattern: &NamePattern,
    ) -> Result<Vec<(DocumentName, Option<Mark>)>> {
        if pattern.start().contains('/') {
            return self.marks_in_one_database(pattern).await;
        }
        let mut listings = BTreeMap::new();
        let mut marks = Vec::new();
        for info in self.documents(Some(pattern)).await? {
            let mut mark = None;
            if let Some((database, path)) = info.name.split_once('/') {
                if !listings.contains_key(database) {
                    listings.insert(database.to_owned(), self.listing(database).await?);
                }
                mark = listings[database].mark(path).cloned();
            }
            marks.push((info.name.parse()?, mark));
        }
        Ok(marks)
    }

    async fn marks_in_one_database(
        &self,
        pattern: &NamePattern,
    ) -> Result<Vec<(DocumentName, Option<Mark>)>> {
        let database = pattern.start().split('/').next().unwrap_or_default();
        let listing = self.listing(database).await?;
        let named = |(path, mark): (&String, &Mark)| {
            let name: DocumentName = format!("{database}/{path}").parse().ok()?;
            pattern
                .matches(name.as_str())
                .then(|| (name, Some(mark.clone())))
        };
        Ok(listing
            .groups
            .values()
            .flat_map(|group| group.iter())
            .filter_map(named)
            .collect())
    }

    async fn listing(&self, database: &str) -> Result<Arc<Listing>> {
        let known = self.listings.get(database).unwrap_or_default();
        let location = Location::of(&database.parse()?)?;
        let state = location.folder_state();
        let known_state = literal(&known.state).unwrap_or("''".into());
        let known_groups = literal(&known.groups.keys().map(String::as_str).collect::<String>())
            .unwrap_or("''".into());
        // Each group is a line with its digest, and then a line for each document unless it is
        // known.
        let groups = format!(
            "for $d in $d let $path:=$d!{PATH} let $line:=concat({},' ',$path)\
             group by $group:=substring({},1,1)\
             let $lines:=string-join(sort($line),'&#10;'),$sum:={} \
             return($sum,$lines[not(contains({known_groups},$sum))])",
            document_digest(),
            digest("$path"),
            digest("$lines")
        );
        let query = location.if_present(&format!("let $s:={state} return($s,if($s={known_state})then()else local:gzip(string-join(({groups}),'&#10;')))"));
        let mut items = self.run(&query, Effect::Reads).await?.into_iter();
        let state = text_of(items.next().unwrap_or_default())?;
        if state == known.state {
            return Ok(known);
        }
        let lines = items
            .next()
            .map(|lines| unzip(&lines, self.max_reply_size))
            .transpose()?;
        let listing = Arc::new(Listing {
            state,
            groups: read_groups(&lines.unwrap_or_default(), &known)?,
        });
        self.listings.insert(database.into(), listing.clone());
        Ok(listing)
    }
}

fn read_groups(
    lines: &str,
    known: &Listing,
) -> Result<BTreeMap<String, Arc<BTreeMap<String, Mark>>>> {
    let mut groups = BTreeMap::new();
    let mut lines = lines.lines().peekable();
    while let Some(sum) = lines.next() {
        let documents =
            std::iter::from_fn(|| lines.next_if(|line| line.contains(' '))?.split_once(' '));
        let group: BTreeMap<String, Mark> = documents
            .map(|(mark, path)| (path.into(), mark.into()))
            .collect();
        let group = if group.is_empty() {
            known.groups.get(sum).cloned()
        } else {
            Some(group.into())
        };
        groups.insert(
            sum.into(),
            group.ok_or_else(|| garbled("a group of documents is missing"))?,
        );
    }
    Ok(groups)
}
