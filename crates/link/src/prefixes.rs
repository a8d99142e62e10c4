//! Asking which namespaces the root element of a document declares.

/// A query for the URI that the root binds to `prefix`, which must be a name. `_` stands for the
/// default namespace, unless the root declares that very prefix.
pub fn query_for_prefix(prefix: &str) -> String {
    let default = if prefix == "_" {
        " or name() = '' and not(../namespace::_)"
    } else {
        ""
    };
    format!("string(/*/namespace::*[name() = '{prefix}'{default}])")
}
