//! A table's request, parsed and checked.

use minview_link::{Limits, QueryParser};
use minview_protocol::wire::TableRequest;
use minview_protocol::{Problem, Result};
use minview_views::Query;
use minview_xpath::{Expr, Type};

use crate::Scope;
use crate::query_set::{UrlSettings, wrong_form};

/// A parsed table.
pub(crate) struct Table {
    pub(crate) scope: Scope,
    /// Gives the cells of one document.
    pub(crate) query: Query,
    pub(crate) fresh: bool,
    /// The names of the reply's columns.
    pub(super) names: Vec<String>,
    pub(super) grouping: Option<Grouping>,
    /// Each by its index in `names`, and whether it is reversed.
    pub(super) sort: Vec<(usize, bool)>,
    pub(super) offset: usize,
    pub(super) limit: usize,
}

/// Its columns are given by their indexes before grouping, where `_doc` is the first.
pub(super) struct Grouping {
    pub(super) keys: Vec<usize>,
    pub(super) sums: Vec<usize>,
}

impl Table {
    pub(crate) fn parse(request: &TableRequest, limits: &Limits) -> Result<Self> {
        limits.check_count(request.columns.len(), "columns")?;
        let mut parser = QueryParser::with_lists(&request.namespaces, &request.variables, limits)?;
        let rows = parser
            .parse(&request.rows)
            .map_err(|p| about("`rows`", p))?;
        if rows.value_type() != Type::Nodes {
            let mut problem = Problem::malformed("`rows`: at offset 0: it must select nodes");
            problem.offset = Some(0);
            return Err(problem);
        }
        let mut names = vec!["_doc".to_owned()];
        let mut columns = Vec::new();
        for (name, xpath) in &request.columns {
            if name.is_empty() || name.starts_with('_') || names.contains(name) {
                return Err(Problem::malformed(format!(
                    "column `{name}`: each needs a name of its own that does not start with `_`"
                )));
            }
            let column = parser.parse(xpath);
            columns.push(column.map_err(|p| about(&format!("column `{name}`"), p))?);
            names.push(name.clone());
        }
        let grouping = Grouping::parse(request, &names, &columns)?;
        if let Some(Grouping { keys, sums }) = &grouping {
            let name = |&index: &usize| names[index].clone();
            let counted = keys.iter().map(name).chain(["_count".into()]);
            names = counted.chain(sums.iter().map(name)).collect();
        }
        let order = |name: &String| match name.strip_prefix('-') {
            Some(name) => Ok((index_of(name, &names, "sort")?, true)),
            None => Ok((index_of(name, &names, "sort")?, false)),
        };
        let mut sort: Vec<_> = request.sort.iter().map(order).collect::<Result<_>>()?;
        keep_first_of_each(&mut sort, |&(column, _)| column);
        Ok(Self {
            scope: if request.docs.contains('*') {
                Scope::Pattern(request.docs.parse()?)
            } else {
                Scope::Document(request.docs.parse()?)
            },
            query: Expr::table(rows, columns).into(),
            fresh: request.fresh,
            names,
            grouping,
            sort,
            offset: request.offset.unwrap_or(0),
            limit: request.limit.unwrap_or(usize::MAX),
        })
    }
}

impl Grouping {
    /// `names` has `_doc` and then the names of `columns`.
    fn parse(request: &TableRequest, names: &[String], columns: &[Expr]) -> Result<Option<Self>> {
        let indexes = |listed: &[String], field| {
            let each = listed.iter().map(|name| index_of(name, names, field));
            let mut indexes = each.collect::<Result<Vec<_>>>()?;
            keep_first_of_each(&mut indexes, |&index| index);
            Ok::<_, Problem>(indexes)
        };
        let sums = indexes(&request.sum, "sum")?;
        let Some(group) = &request.group else {
            let advice = "`sum` needs `group`, which may be empty for one row of totals";
            return if sums.is_empty() {
                Ok(None)
            } else {
                Err(Problem::malformed(advice))
            };
        };
        let keys = indexes(group, "group")?;
        for &index in &sums {
            let fault = if index == 0 || columns[index - 1].value_type() != Type::Number {
                "is no number column; put its XPath in `number()`"
            } else if keys.contains(&index) {
                "is in `group` too; add a second column for its total"
            } else {
                continue;
            };
            return Err(Problem::malformed(format!(
                "`sum`: `{}` {fault}",
                names[index]
            )));
        }
        Ok(Some(Self { keys, sums }))
    }
}

/// A column that is named again changes nothing.
fn keep_first_of_each<T>(items: &mut Vec<T>, column: impl Fn(&T) -> usize) {
    let mut seen = ahash::AHashSet::new();
    items.retain(|item| seen.insert(column(item)));
}

fn index_of(name: &str, names: &[String], field: &str) -> Result<usize> {
    names.iter().position(|own| own == name).ok_or_else(|| {
        let names = names.join("`, `");
        Problem::malformed(format!(
            "`{field}`: there is no column `{name}`, only `{names}`"
        ))
    })
}

fn about(part: &str, mut problem: Problem) -> Problem {
    problem.detail = format!("{part}: {}", problem.detail);
    problem
}

/// The request that a URL's query string spells.
pub(crate) fn request_in_url(text: &str) -> Result<TableRequest> {
    let mut request = TableRequest::default();
    let mut settings = UrlSettings::default();
    for (key, value) in form_urlencoded::parse(text.as_bytes()) {
        let wrong = |form| wrong_form(&key, &value, form);
        let number = || value.parse().map(Some).map_err(|_| wrong("a whole number"));
        match &*key {
            "docs" => request.docs = value.to_string(),
            "rows" => request.rows = value.to_string(),
            "col" => {
                let (name, xpath) = value.split_once('=').ok_or_else(|| wrong("name=xpath"))?;
                request.columns.push((name.into(), xpath.into()));
            }
            // With no name it stands for one group of all rows.
            "group" => {
                let group = request.group.get_or_insert_default();
                group.extend((!value.is_empty()).then(|| value.to_string()));
            }
            "sum" => request.sum.push(value.to_string()),
            "sort" => request.sort.push(value.to_string()),
            "offset" => request.offset = number()?,
            "limit" => request.limit = number()?,
            "min_version" | "at_version" | "as_of" => {
                return Err(Problem::malformed(format!("a table takes no `{key}`")));
            }
            _ => settings.read(&key, &value)?,
        }
    }
    if request.docs.is_empty() || request.rows.is_empty() {
        return Err(Problem::malformed(
            "give the parameters `docs` and `rows`, and a `col=name=xpath` for each column",
        ));
    }
    request.namespaces = settings.namespaces;
    request.variables = settings.variables;
    request.fresh = settings.fresh;
    Ok(request)
}
