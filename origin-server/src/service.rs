//! What each route does at an origin.
//!
//! A write is worked out while its client waits, and can be stopped. Committing and publishing it
//! is one piece of blocking work that holds the writer's turn, so no client that leaves can part
//! the two.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use minview_protocol::client::Upload;
use minview_protocol::feed::{Event, EventKind, Reason};
use minview_protocol::wire::{
    DocumentInfo, DocumentList, ExplainedQuery, Explanation, Outcome, UpdateReply, Written,
};
use minview_protocol::{
    Conditions, DocumentName, Limits, Problem, ProblemKind, Result, Stamp, Update, blocking,
};
use minview_server::{Answers, Feed, Memory, QuerySet, Service};
use minview_xml::{Document, NodeId};
use minview_xpath::{Answer, Evaluation};
use tokio::sync::OwnedMutexGuard;

use crate::Origin;
use crate::slot::{Slot, Writer};
use crate::state::{Attached, State, root_name};
use crate::store::Receipt;
use crate::update::{Prepared, prepare};

impl Origin {
    fn slot(&self, name: &DocumentName) -> Result<Arc<Slot>> {
        self.slots
            .read()
            .get(name)
            .cloned()
            .ok_or_else(|| Problem::no_document(name))
    }

    fn state(&self, name: &DocumentName) -> Result<State> {
        Ok(self
            .slot(name)?
            .read(None)
            .ok_or_else(|| Problem::no_document(name))?
            .0)
    }

    /// Waits for the turn to write to a document that exists.
    async fn turn(
        &self,
        name: &DocumentName,
    ) -> Result<(Arc<Slot>, OwnedMutexGuard<Writer>, State)> {
        let slot = self.slot(name)?;
        let writer = slot.writer.clone().lock_owned().await;
        Ok((slot, writer, self.state(name)?))
    }
}

#[async_trait]
impl Service for Origin {
    fn limits(&self) -> &Limits {
        &self.limits
    }

    async fn list(&self) -> Result<DocumentList> {
        let info = |(name, slot): (&DocumentName, &Arc<Slot>)| {
            let State {
                stamp, document, ..
            } = slot.read(None)?.0;
            Some(DocumentInfo {
                name: name.to_string(),
                version: Some(stamp.version),
                size: Some(document.text_size() as u64),
            })
        };
        let mut documents: Vec<DocumentInfo> = self.slots.read().iter().filter_map(info).collect();
        documents.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(DocumentList { documents })
    }

    async fn get(&self, name: &DocumentName) -> Result<(Stamp, Bytes)> {
        let state = self.state(name)?;
        blocking(move || Ok((state.stamp, state.document.to_file().into()))).await
    }

    async fn put(
        &self,
        name: &DocumentName,
        upload: Upload,
        conditions: Conditions,
    ) -> Result<(Written, bool)> {
        let limits = self.limits.clone();
        let store = self.store.clone();
        let name = name.clone();
        let document = blocking(move || {
            let document = Document::parse_with(
                &upload.bytes,
                limits.read_options(upload.charset.as_deref()),
            )?;
            limits
                .check_document_size(document.text_size())
                .map(|()| document.indexed())
        });
        let document = document.await?;
        let slot = self
            .slots
            .write()
            .entry(name.clone())
            .or_insert_with(|| Slot::new(store.start()).into())
            .clone();
        let mut writer = slot.writer.clone().lock_owned().await;
        blocking(move || {
            let old = slot.read(None).map(|(state, _)| state);
            conditions.check(old.as_ref().map(|old| old.stamp))?;
            let state = State::new(
                writer.head.next(),
                &document,
                old.as_ref().and_then(|old| old.dtd.clone()),
            );
            let identifiers = state.validate()?;
            let stamp = state.stamp;
            let event = Event::new(
                stamp,
                EventKind::Reset {
                    reason: Reason::Replaced,
                    dtd: state.attachment(),
                },
            )?;
            store.replace(&name, writer.head, stamp, Some(&state))?;
            writer.identifiers = identifiers;
            slot.publish(&mut writer, Some(state), event);
            Ok((stamp.into(), old.is_none()))
        })
        .await
    }

    async fn delete(&self, name: &DocumentName, conditions: Conditions) -> Result<Written> {
        let (slot, mut writer, old) = self.turn(name).await?;
        let store = self.store.clone();
        let name = name.clone();
        conditions.check(Some(old.stamp))?;
        blocking(move || {
            let event = Event::new(old.stamp.next(), EventKind::Deleted)?;
            store.replace(&name, old.stamp, event.stamp, None)?;
            writer.identifiers = Default::default();
            slot.publish(&mut writer, None, event);
            Ok(writer.head.into())
        })
        .await
    }

    async fn dtd(&self, name: &DocumentName) -> Result<Option<Arc<str>>> {
        Ok(self.state(name)?.dtd.map(|attached| attached.text))
    }

    async fn set_dtd(
        &self,
        name: &DocumentName,
        dtd: Option<String>,
        conditions: Conditions,
    ) -> Result<Written> {
        let (slot, mut writer, old) = self.turn(name).await?;
        let store = self.store.clone();
        let name = name.clone();
        if dtd.is_none() && old.dtd.is_none() {
            return Err(Problem::of_kind(
                ProblemKind::NoDtd,
                format!("the document `{name}` has no DTD"),
            ));
        }
        // A DTD has no tag of its own: attaching one makes a version of its document.
        conditions.check_by(old.dtd.is_some(), |stamp| stamp == old.stamp)?;
        blocking(move || {
            let state = State::new(
                old.stamp.next(),
                &old.document,
                dtd.map(|text| Attached::parse(text.into())).transpose()?,
            );
            let identifiers = state.validate()?;
            let event = Event::new(
                state.stamp,
                EventKind::Dtd {
                    dtd: state.attachment(),
                },
            )?;
            writer.count_entry(store.append(&name, old.stamp, state.stamp, &event.kind, None)?);
            writer.identifiers = identifiers;
            slot.publish(&mut writer, Some(state), event);
            slot.compact(&mut writer, &name, &store);
            Ok(writer.head.into())
        })
        .await
    }

    async fn query(&self, name: &DocumentName, set: QuerySet) -> Result<Answers> {
        if let Some(version) = set.min_version {
            let feed = self.feed(name).await?;
            self.limits
                .wait(
                    || format!("version {version}"),
                    feed.wait(|head| head.version >= version),
                )
                .await?;
        }
        let (
            State {
                stamp, document, ..
            },
            memo,
        ) = self
            .slot(name)?
            .read(set.at)
            .ok_or_else(|| Problem::no_document(name))?;
        if set.queries.is_empty() {
            return Ok(Answers {
                stamp,
                answers: Vec::new(),
                document: Some(document),
                report: None,
            });
        }
        let max_nodes = self.limits.max_reply_size.as_u64() as usize / size_of::<NodeId>();
        let answer = move |stop: &_| {
            let evaluation = Evaluation {
                stop: Some(stop),
                memo: memo.as_deref(),
                ..Evaluation::on(&document)
            };
            let mut nodes = 0;
            let answer = |query: &minview_views::Query| {
                let answer = Answer::new(evaluation.value(query.expr(), NodeId::ROOT)?, &document);
                nodes += if let Answer::Nodes(list) = &answer {
                    list.len()
                } else {
                    answer.text_size() / size_of::<NodeId>()
                };
                if nodes <= max_nodes {
                    Ok(answer)
                } else {
                    Err(
                        Problem::of_kind(ProblemKind::TooLarge, "the answers are too large")
                            .of_limit("max-reply-size"),
                    )
                }
            };
            Ok(Answers {
                stamp,
                answers: set.queries.iter().map(answer).collect::<Result<_>>()?,
                document: Some(document.clone()),
                report: None,
            })
        };
        self.limits.evaluate(answer).await
    }

    fn confirm_reply(&self, name: &DocumentName, stamp: Stamp) -> bool {
        self.slots
            .read()
            .get(name)
            .and_then(|slot| slot.feed())
            .is_some_and(|feed| feed.head() == stamp)
    }

    async fn explain(&self, name: &DocumentName, set: QuerySet) -> Result<Explanation> {
        let explain = |query: &minview_views::Query| ExplainedQuery {
            query: query.to_string(),
            rewritten: None,
            rules: Vec::new(),
            outcome: Outcome::Miss,
            reason: Some("this is the origin, which has no views".into()),
            rebuild: vec!["evaluated on the whole document".into()],
        };
        Ok(Explanation {
            version: self.state(name)?.stamp.version,
            queries: set.queries.iter().map(explain).collect(),
            ..Explanation::default()
        })
    }

    async fn update(
        &self,
        name: &DocumentName,
        update: Update,
        key: Option<String>,
    ) -> Result<UpdateReply> {
        let (slot, writer, old) = self.turn(name).await?;
        let store = self.store.clone();
        let name = name.clone();
        let fingerprint = update.fingerprint();
        if let Some(key) = key.clone() {
            let store = store.clone();
            let name = name.clone();
            if let Some(receipt) = blocking(move || store.receipt(&name, &key)).await? {
                return update.repeat(&receipt.fingerprint, receipt.reply);
            }
        }
        let limits = self.limits.clone();
        let state = old.clone();
        let prepared = self.limits.evaluate(move |stop| {
            Ok((
                prepare(&state, Some(&writer.identifiers), update, &limits, stop)?,
                writer,
            ))
        });
        let (
            Prepared {
                document,
                record,
                identifiers,
            },
            mut writer,
        ) = prepared.await?;
        blocking(move || {
            let stamp = old.stamp.next();
            let reply = UpdateReply {
                epoch: stamp.epoch_text(),
                version: stamp.version,
                matched: record.matched.clone(),
            };
            let root = Some(root_name(&document))
                .filter(|&root| old.dtd.is_some() && root != root_name(&old.document));
            let event = Event::new(
                stamp,
                EventKind::Change {
                    record,
                    root: root.map(Into::into),
                },
            )?;
            let receipt = key.as_deref().map(|key| {
                (
                    key,
                    Receipt {
                        fingerprint,
                        reply: reply.clone(),
                    },
                )
            });
            writer.count_entry(store.append(&name, old.stamp, stamp, &event.kind, receipt)?);
            writer.identifiers.add(identifiers);
            slot.publish(
                &mut writer,
                Some(State {
                    stamp,
                    document,
                    ..old
                }),
                event,
            );
            slot.compact(&mut writer, &name, &store);
            Ok(reply)
        })
        .await
    }

    async fn rehearse(&self, name: &DocumentName, update: Update) -> Result<Explanation> {
        let state = self.state(name)?;
        let limits = self.limits.clone();
        let version = state.stamp.version;
        let prepared = self
            .limits
            .evaluate(move |stop| prepare(&state, None, update, &limits, stop))
            .await?;
        Ok(Explanation {
            version,
            change: Some(prepared.record),
            ..Explanation::default()
        })
    }

    async fn notify(&self, name: &DocumentName, _: Option<Update>) -> Result<Written> {
        self.state(name)?;
        Err(Problem::impossible(
            "every write to this document is in its feed already; `notify` is for plain and BaseX origins",
        ))
    }

    async fn feed(&self, name: &DocumentName) -> Result<Arc<Feed>> {
        self.slot(name)?
            .feed()
            .ok_or_else(|| Problem::no_document(name))
    }

    fn memory(&self) -> Arc<Memory> {
        self.memory.clone()
    }

    async fn ready(&self) -> Result<()> {
        let store = self.store.clone();
        blocking(move || store.check()).await
    }
}
