//! Tables, parts of documents, and lists as variables.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::Serialize;
use serde_json::Value;

use super::{Client, cache_status};
use crate::wire::{FullStatus, Scalar, TableReply, TableRequest, Variable};
use crate::{Problem, Result};

pub(super) type Lists = BTreeMap<String, Vec<Scalar>>;

impl Client {
    /// A client whose query sets, subscriptions and updates have these variables too. A list is for
    /// one side of a comparison: `@id = $ids` holds if it does for any member.
    pub fn with_lists(&self, lists: BTreeMap<String, Vec<Scalar>>) -> Self {
        Self {
            lists: (!lists.is_empty()).then(|| lists.into()),
            ..self.clone()
        }
    }

    /// The JSON of a request, with the client's lists if it is one that takes them.
    pub(super) fn json_of(&self, request: &impl Serialize) -> Result<Vec<u8>> {
        if let Some(lists) = &self.lists {
            let mut fields = serde_json::to_value(request).map_err(Problem::malformed)?;
            let uses = |field| {
                fields
                    .get(field)
                    .is_some_and(|text: &Value| text.to_string().contains('$'))
            };
            if uses("queries") || uses("ops") {
                for (name, list) in &**lists {
                    fields["variables"][name] = serde_json::json!(list);
                }
                return Ok(fields.to_string().into_bytes());
            }
        }
        serde_json::to_vec(request).map_err(Problem::malformed)
    }

    /// One page of a table, and the `Cache-Status` header.
    ///
    /// ```no_run
    /// # async fn example(client: minview_protocol::Client) -> minview_protocol::Result<()> {
    /// use minview_protocol::wire::TableRequest;
    ///
    /// let columns = [("name", "name"), ("price", "number(@price)")];
    /// let mut request = TableRequest::new("shop/**", "//item", columns);
    /// request.sort = vec!["-price".into()];
    /// request.limit = Some(20);
    /// let (page, _) = client.table(&request).await?;
    /// println!("the dearest of {} is {:?}", page.total, page.rows[0]["name"]);
    /// # Ok(()) }
    /// ```
    pub async fn table(&self, request: &TableRequest) -> Result<(TableReply, String)> {
        let reply = self.send(self.post_to("v1/table", request)?).await?;
        Ok((self.parse(&reply)?, cache_status(&reply).into()))
    }

    /// The same as CSV, with a header line.
    pub async fn table_csv(&self, request: &TableRequest) -> Result<(Bytes, String)> {
        let reply = self
            .send(self.post_to("v1/table?format=csv", request)?)
            .await?;
        let status = cache_status(&reply).into();
        Ok((reply.body, status))
    }

    /// A document with only the nodes that any of `keep` selects, their ancestors and its prolog.
    /// The values of variables are sent as strings.
    pub async fn get_part(
        &self,
        document: &str,
        keep: &[impl AsRef<str> + Sync],
        namespaces: &BTreeMap<String, String>,
        variables: &BTreeMap<String, Variable>,
    ) -> Result<Bytes> {
        let mut request = self.about(document, "")?;
        let mut pairs: Vec<_> = keep
            .iter()
            .map(|xpath| ("keep", xpath.as_ref().into()))
            .collect();
        pairs.extend(
            namespaces
                .iter()
                .map(|(prefix, uri)| ("ns", format!("{prefix}={uri}"))),
        );
        for (name, variable) in variables {
            let (key, values) = match variable {
                Variable::Scalar(value) => ("var", std::slice::from_ref(value)),
                Variable::List(values) => ("list", &values[..]),
            };
            pairs.extend(values.iter().map(|value| (key, format!("{name}={value}"))));
        }
        request.url.query_pairs_mut().extend_pairs(pairs);
        // An earlier release would pass over `keep`, and send it all.
        if !self.has_feature(FullStatus::TABLES).await? {
            return Err(Problem::impossible(
                "the server's release gives no parts of documents; upgrade it",
            ));
        }
        Ok(self.send(request).await?.body)
    }
}
