//! Normal forms and folding.

use caseless::Caseless;
use minview_xml::is_space;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// `normalize-unicode`. The error says what is wrong with `form`.
pub(crate) fn normalise(text: &str, form: &str) -> Result<String, &'static str> {
    Ok(match &*form.trim_matches(is_space).to_uppercase() {
        "" => text.into(),
        "NFC" => text.nfc().collect(),
        "NFD" => text.nfd().collect(),
        "NFKC" => text.nfkc().collect(),
        "NFKD" => text.nfkd().collect(),
        _ => return Err("the normal forms are NFC, NFD, NFKC and NFKD"),
    })
}

/// `fold`: the text without its case, its accents and its variant forms.
pub(crate) fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    // Decomposing can bring out capitals, as in ㎒, so case is folded once more after it.
    let decomposed = text.chars().default_case_fold().nfkd();
    decomposed
        .default_case_fold()
        .filter(|&c| !is_combining_mark(c))
        .collect()
}
