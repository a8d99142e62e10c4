//! Using the prefixes that a document's root declares, and `_` for its default namespace.

use std::collections::{BTreeMap, BTreeSet};

use minview_link::query_for_prefix;
use minview_protocol::wire::{ManyRequest, QueryRequest, QueryResult};
use minview_protocol::{Client, Problem, ProblemKind};
use minview_xml::{is_name_char, is_ncname};

type Namespaces = BTreeMap<String, String>;

/// How many documents of a pattern are looked at.
const SAMPLE: usize = 100;

/// Calls `send` with the namespaces `given`. If that fails for want of a prefix which `texts` use
/// and the document declares, it calls it again with that too.
pub(super) async fn with_own_prefixes<T>(
    client: &Client,
    doc: &str,
    texts: &str,
    given: &Namespaces,
    send: impl AsyncFn(Namespaces) -> Result<T, Problem>,
) -> Result<T, Problem> {
    let problem = match send(given.clone()).await {
        // A prefix in an update's XML makes it malformed.
        Err(problem)
            if matches!(
                problem.kind(),
                ProblemKind::UnboundPrefix | ProblemKind::Malformed
            ) =>
        {
            problem
        }
        outcome => return outcome,
    };
    let wanted: Vec<&str> = prefixes_in(texts)
        .into_iter()
        .filter(|prefix| !given.contains_key(*prefix))
        .collect();
    if wanted.is_empty() {
        return Err(problem);
    }
    let Ok(mut namespaces) = declared(client, doc, &wanted).await else {
        return Err(problem);
    };
    if namespaces.is_empty() {
        return Err(problem);
    }
    namespaces.extend(given.clone());
    send(namespaces).await
}

/// It may find some in strings too, which does no harm.
fn prefixes_in(text: &str) -> BTreeSet<&str> {
    let words = text
        .split(|c| !is_name_char(c) && c != ':')
        .flat_map(|word| word.split("::"));
    let prefixes = words.filter_map(|word| {
        Some(
            word.split_once(':')?
                .0
                .trim_start_matches(|c| !minview_xml::is_name_start(c)),
        )
    });
    prefixes
        .filter(|prefix| is_ncname(prefix) && !matches!(*prefix, "xml" | "xmlns"))
        .collect()
}

async fn declared(client: &Client, doc: &str, prefixes: &[&str]) -> Result<Namespaces, Problem> {
    let request = QueryRequest::new(prefixes.iter().copied().map(query_for_prefix));
    let replies = match client.query(doc, &request).await {
        Err(_) if doc.contains('*') => {
            let mut request = ManyRequest::new(doc, request);
            request.limit = Some(SAMPLE);
            client
                .query_many(&request)
                .await?
                .0
                .documents
                .into_iter()
                .map(|one| one.message)
                .collect()
        }
        reply => vec![reply?],
    };
    let mut namespaces = Namespaces::new();
    for (prefix, result) in replies
        .into_iter()
        .flat_map(|reply| prefixes.iter().zip(reply.results))
    {
        if let QueryResult::String { value } = result
            && !value.is_empty()
        {
            namespaces.entry(prefix.to_string()).or_insert(value);
        }
    }
    Ok(namespaces)
}
