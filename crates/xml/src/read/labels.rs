//! The names of encodings, as the web, Java, Windows and iconv spell them.

use encoding_rs::{Encoding, WINDOWS_1252};
use oem_cp::code_table::DECODING_TABLE_CP_MAP;
use oem_cp::code_table_type::TableType;

pub(super) enum Charset {
    Ascii,
    /// The web reads it as windows-1252, but XML means the real one.
    Latin1,
    Web(&'static Encoding),
    Dos(&'static TableType),
}

/// The web's labels, each with others for the same in lower case and without punctuation.
const ALIASES: [(&str, &[&str]); 15] = [
    (
        "shift_jis",
        &[
            "932",
            "943",
            "sjis",
            "shiftjis",
            "windows31j",
            "mskanji",
            "pck",
        ],
    ),
    ("euc-kr", &["949", "uhc", "euckr", "ksc5601", "ksc56011987"]),
    ("gbk", &["936", "euccn", "gb231280"]),
    ("gb18030", &["54936"]),
    ("big5", &["950", "big5hkscs", "ms950hkscs", "bigfive"]),
    (
        "euc-jp",
        &["eucjp", "ujis", "eucjpms", "eucjplinux", "51932"],
    ),
    ("iso-2022-jp", &["iso2022jp", "jis", "50220"]),
    ("windows-874", &["874", "tis620"]),
    (
        "x-mac-cyrillic",
        &["maccyrillic", "macukraine", "macukrainian", "10007"],
    ),
    ("macintosh", &["macroman", "10000"]),
    ("koi8-r", &["koi8r", "20866"]),
    ("koi8-u", &["koi8u", "21866"]),
    ("latin1", &["819", "28591"]),
    ("ascii", &["usascii", "367", "iso646us", "ansix341968"]),
    // Bytes that are known by a label are not UTF-16. Text that a program has re-encoded often
    // still says so.
    (
        "utf-8",
        &[
            "utf8",
            "65001",
            "utf8sig",
            "utf8bom",
            "utf16",
            "unicodebig",
            "unicodelittle",
        ],
    ),
];

pub(super) fn charset(label: &str) -> Option<Charset> {
    let label = label.to_ascii_lowercase();
    let compact: String = label.chars().filter(char::is_ascii_alphanumeric).collect();
    let compact = compact.strip_prefix('x').unwrap_or(&compact);
    let page = ["cp", "ms", "ibm", "csibm", "windows", "win", "dos"]
        .iter()
        .find_map(|start| compact.strip_prefix(start)?.parse::<u16>().ok());
    let key = page.map_or(compact.into(), |page| page.to_string());
    let alias = ALIASES
        .iter()
        .find(|(_, others)| others.contains(&key.as_str()));
    let part = compact.trim_start_matches("iso").strip_prefix("8859");
    let spellings = [
        alias.map(|(web, _)| web.to_string()),
        Some(label.clone()),
        Some(compact.into()),
        part.map(|part| format!("iso-8859-{part}")),
        page.map(|page| format!("windows-{page}")),
        (compact == "latin9").then(|| "iso-8859-15".into()),
    ];
    let web = |spelling: String| {
        Some(
            match Encoding::for_label_no_replacement(spelling.as_bytes())? {
                _ if spelling.contains("ascii") => Charset::Ascii,
                encoding if encoding == WINDOWS_1252 && !spelling.contains("1252") => {
                    Charset::Latin1
                }
                encoding => Charset::Web(encoding.output_encoding()),
            },
        )
    };
    spellings
        .into_iter()
        .flatten()
        .find_map(web)
        .or_else(|| DECODING_TABLE_CP_MAP.get(&page?).map(Charset::Dos))
}
