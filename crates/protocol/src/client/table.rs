//! Tables, parts of documents, and lists as variables.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::Serialize;
use serde_json::Value;

use super::{Client, cache_status};
use crate::wire::{Scalar, TableReply, TableRequest};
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
}
