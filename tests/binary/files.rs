//! Files that need other files, DTDs that change with their documents, and the everyday commands.

use std::fs;
use std::io::Write;
use std::path::Path;

use minview_protocol::wire::QueryRequest;
use serde_json::json;
use tempfile::TempDir;

use crate::support::*;

fn folder(files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (path, text) in files {
        let path = folder.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    folder
}

async fn command(server: &Server, folder: &Path, words: &[&str]) -> Ended {
    let mut command = minview(&[words, &["-s", server.url()]].concat());
    run(
        command
            .current_dir(folder)
            .env("XML_CATALOG_FILES", "catalog.xml"),
        "",
    )
    .await
}

const BIB: &str = "<!DOCTYPE a SYSTEM 'bib.dtd'>\n<a>M&uuml;ller<b x:href='h'/></a>\n";
const BIB_DTD: &str = "<!ENTITY % more SYSTEM 'more/latin.ent'>%more;\
                       <!ATTLIST a xmlns:x CDATA #FIXED 'urn:x' lang CDATA 'de'>";

#[tokio::test]
async fn a_document_takes_what_it_needs_from_its_dtd() {
    let pair = Pair::new(SHOP).await;
    let catalog = "<catalog xmlns='urn:oasis:names:tc:entity:xmlns:xml:catalog'>\
                   <public publicId='-//Bib//EN' uri='in/bib.dtd'/></catalog>";
    let files = folder(&[
        ("in/doc.xml", BIB),
        ("in/bib.dtd", BIB_DTD),
        ("in/more/latin.ent", "<!ENTITY uuml '&#252;'>"),
        ("in/plain.xml", "<!DOCTYPE a SYSTEM 'bib.dtd'><a/>"),
        ("far/doc.xml", BIB),
        (
            "far/public.xml",
            &BIB.replace("SYSTEM 'bib", "PUBLIC '-//Bib//EN' 'http://127.0.0.1:1/b"),
        ),
        ("catalog.xml", catalog),
    ]);
    for (words, values) in [
        (&["in/doc.xml"][..], "Müller\nh\n"),
        (&["far/public.xml"], "Müller\nh\n"),
        (&["in/doc.xml", "--dtd-defaults"], "Müller\nde\nh\n"),
        (&["in/plain.xml"], "\n"),
    ] {
        let put = command(&pair.proxy, files.path(), &[&["put", DOC], words].concat()).await;
        assert_eq!(put.code, 0, "{put:?}");
        let query = command(
            &pair.proxy,
            files.path(),
            &["query", DOC, "--values", "/a | //@*"],
        )
        .await;
        assert_eq!(query.out, values);
    }
    assert_says(
        command(&pair.proxy, files.path(), &["put", "far/doc.xml"])
            .await
            .err,
        "bib.dtd",
    );
    assert_says(
        pair.proxy.client.put(DOC, BIB).await.unwrap_err(),
        "minview put",
    );
}

#[tokio::test]
async fn a_document_reaches_no_file_outside_its_folder() {
    let pair = Pair::new(SHOP).await;
    let files = folder(&[
        ("other.txt", "private"),
        ("in/.hidden", "private"),
        ("in/part.xml", "<p/>"),
    ]);
    let outside = files.path().join("other.txt");
    std::os::unix::fs::symlink(&outside, files.path().join("in/link")).unwrap();
    for (system, flags, code) in [
        ("part.xml", &[][..], 0),
        ("../other.txt", &[], 2),
        (outside.to_str().unwrap(), &[], 2),
        ("link", &[], 2),
        (".hidden", &[], 2),
        ("../other.txt", &["--allow-dir", "."], 0),
    ] {
        let xml = format!("<!DOCTYPE a [<!ENTITY e SYSTEM '{system}'>]><a>&e;</a>");
        fs::write(files.path().join("in/doc.xml"), xml).unwrap();
        let put = command(
            &pair.proxy,
            files.path(),
            &[&["put", "in/doc.xml"], flags].concat(),
        )
        .await;
        assert_eq!(put.code, code, "{system}: {put:?}");
        assert!(code == 0 || put.err.contains("--allow-dir"));
    }
}

#[tokio::test]
async fn a_followed_file_follows_its_dtd_too() {
    let files = folder(&[
        ("doc.xml", BIB),
        ("bib.dtd", BIB_DTD),
        ("more/latin.ent", "<!ENTITY uuml 'u'>"),
    ]);
    let data = tempfile::tempdir().unwrap();
    let source = format!("{DOC}={}", files.path().join("doc.xml").display());
    let origin = Server::origin(data.path(), &["--follow", &source]).await;
    assert_eq!(origin.ask("string(/)").await, ["Muller"]);
    fs::write(files.path().join("more/latin.ent"), "<!ENTITY uuml 'ue'>").unwrap();
    origin
        .client
        .query(
            DOC,
            &QueryRequest {
                fresh: true,
                ..set(["1"])
            },
        )
        .await
        .unwrap();
    assert_eq!(origin.ask("string(/)").await, ["Mueller"]);
}

#[tokio::test]
async fn a_file_and_its_control_characters_outlast_the_link_and_a_restart() {
    let file = "<?xml version='1.1'?>\n<!-- c -->\n<!DOCTYPE a [\n<!ELEMENT a ANY>\n]>\n<a>\n <v>&#27;1</v>\n</a>\n";
    let mut pair = Pair::new(file).await;
    assert_eq!(pair.proxy.ask("/a/v").await, ["<v>&#27;1</v>"]);
    let version = pair.proxy.update(set_value("/a/v", "\u{1}2")).await;
    assert_eq!(pair.proxy.ask_at(version, "string(/a/v)").await, ["\u{1}2"]);
    pair.origin.kill().await;
    pair.revive(&[]).await;
    assert_eq!(
        pair.origin.client.get(DOC).await.unwrap().1,
        file.replace("&#27;1", "&#1;2")
    );
}

#[tokio::test]
async fn a_document_and_its_dtd_move_on_together() {
    let mut pair = Pair::new(SHOP).await;
    let files = folder(&[
        ("1.xml", "<a/>"),
        ("1.dtd", "<!ELEMENT a EMPTY>"),
        (
            "2.xml",
            "<!DOCTYPE b [<!ENTITY % more 'c'><!ELEMENT c EMPTY>]><b><c/></b>",
        ),
        ("2.dtd", "<!ENTITY % more 'd'><!ELEMENT b (%more;)>"),
    ]);
    for (xml, dtd, code, version) in [
        ("1.xml", "1.dtd", 0, 2),
        ("2.xml", "1.dtd", 2, 2),
        ("2.xml", "2.dtd", 0, 3),
    ] {
        let put = command(&pair.proxy, files.path(), &["put", DOC, xml, "--dtd", dtd]).await;
        assert_eq!(put.code, code, "{put:?}");
        assert_eq!(
            pair.origin.client.head(DOC, false).await.unwrap().version,
            version
        );
    }
    // The proxy must reason from the internal subset too.
    let dtd = "<!ELEMENT b (c)>";
    pair.proxy
        .client
        .set_dtd(DOC, Some(dtd.into()))
        .await
        .unwrap();
    assert_eq!(pair.proxy.ask("//c").await, ["<c/>"]);
    assert_eq!(pair.proxy.client.dtd(DOC).await.unwrap(), dtd);
    pair.origin.kill().await;
    pair.revive(&[]).await;
    assert_eq!(pair.origin.client.dtd(DOC).await.unwrap(), dtd);
    assert_eq!(
        command(&pair.origin, files.path(), &["delete", DOC, "--dtd"])
            .await
            .code,
        0
    );
    assert_eq!(
        command(&pair.origin, files.path(), &["get", DOC, "--dtd"])
            .await
            .code,
        3
    );
}

#[tokio::test]
async fn declarations_that_break_a_validity_constraint_are_refused() {
    let origin = Pair::new("<!DOCTYPE a><a/>").await;
    let attach = async |rest: &str| {
        origin
            .origin
            .client
            .set_dtd(DOC, Some(format!("<!ELEMENT a ANY>{rest}")))
            .await
    };
    let notation = "<!NOTATION n SYSTEM 'n'>";
    for rest in [
        "<!ELEMENT b (#PCDATA | a | a)*>",
        "<!ATTLIST a i ID #IMPLIED j ID #IMPLIED>",
        "<!ATTLIST a i ID 'x'>",
        "<!ATTLIST a t (x | x) #IMPLIED>",
        "<!ATTLIST a t (x | y) 'z'>",
        "<!ATTLIST a t NMTOKEN 'x y'>",
        "<!ATTLIST a t NOTATION (n) #IMPLIED>",
        "<!ENTITY e SYSTEM 'e' NDATA n>",
        &notation.repeat(2),
        &format!("{notation}<!ATTLIST a s NOTATION (n) #IMPLIED t NOTATION (n) #IMPLIED>"),
        &format!("{notation}<!ELEMENT b EMPTY><!ATTLIST b s NOTATION (n) #IMPLIED>"),
        "<!ENTITY % open '(a'><!ELEMENT b %open;)>",
        "<!ENTITY % end 'ANY>'><!ELEMENT b %end;",
        "<!ENTITY % start 'INCLUDE['><![ %start; ]]>",
    ] {
        assert_eq!(attach(rest).await.unwrap_err().status, 422, "{rest}");
    }
    attach(&format!(
        "<!ATTLIST a t NOTATION (n) 'n'>{notation}<!ELEMENT b ANY>"
    ))
    .await
    .unwrap();
    assert_says(
        origin
            .origin
            .client
            .put(DOC, "<!DOCTYPE a><b/>")
            .await
            .unwrap_err(),
        "DOCTYPE",
    );
}

#[tokio::test]
async fn namespaces_are_known_to_the_commands_and_leaving_one_is_said() {
    let pair = Pair::new("<a xmlns='urn:x' xmlns:k='urn:k'><k:b c='x &amp; y'/></a>").await;
    let dtd = "<!ELEMENT a ANY><!ATTLIST a xmlns CDATA #IMPLIED xmlns:k CDATA #IMPLIED>\
               <!ELEMENT k:b ANY><!ATTLIST k:b c CDATA #IMPLIED><!ELEMENT n ANY>";
    pair.origin
        .client
        .set_dtd(DOC, Some(dtd.into()))
        .await
        .unwrap();
    pair.proxy.update(insert("/*", "<n xmlns='urn:x'/>")).await;
    assert_eq!(
        pair.proxy
            .try_update(insert("/*", "<n/>"))
            .await
            .unwrap_err()
            .status,
        422
    );
    pair.origin.client.set_dtd(DOC, None).await.unwrap();

    let say = async |words: &[&str]| command(&pair.proxy, pair.data.path(), words).await;
    assert_eq!(
        say(&["query", DOC, "--values", "/_:a/k:b/@c"]).await.out,
        "x & y\n"
    );
    assert_eq!(
        say(&["query", "d*", "count(//child::_:n)"]).await.out,
        "doc:1\n"
    );
    assert_says(
        say(&["update", DOC, "insert", "/_:a", "<k:m><m/></k:m>"])
            .await
            .err,
        "--inherit-namespaces",
    );
    for (op, warns) in [
        (
            json!({"op": "rename", "target": "/*/*[2]", "name": "o"}),
            true,
        ),
        (insert("/*", "<n xmlns=''/>"), false),
        (insert("/*", "text"), false),
    ] {
        let (_, reply) = pair.proxy.post("update", json!({"ops": [op]})).await;
        assert_eq!(
            reply["warnings"].to_string().contains("urn:x"),
            warns,
            "{reply}"
        );
    }
}

#[tokio::test]
async fn documents_are_listed_fetched_and_deleted() {
    let pair = Pair::new(SHOP).await;
    let files = folder(&[("p.xml", "<p/>"), ("q.xml", "<q/>\n")]);
    let archive = fs::File::create(files.path().join("z.xml.gz")).unwrap();
    flate2::write::GzEncoder::new(archive, Default::default())
        .write_all(b"<z/>")
        .unwrap();
    let say = async |words: &[&str]| command(&pair.proxy, files.path(), words).await;
    assert_says(
        say(&["put", "p.xml", "q.xml"]).await.err,
        "q.xml was stored under the name `p.xml`",
    );
    say(&["put", "z.xml.gz"]).await;
    assert_eq!(say(&["list"]).await.out, "doc\np.xml\nz\n");
    assert_eq!(say(&["get", "p.xml"]).await.out, "<q/>\n");
    assert_eq!(say(&["delete", "z"]).await.code, 0);
    assert_eq!(say(&["get", "z"]).await.code, 3);
}

#[tokio::test]
async fn a_token_file_may_have_comments() {
    let files = folder(&[
        ("good", "# the team\n\nabc # until May\n"),
        ("bad", "abc\nd e\n"),
    ]);
    let path = |name| files.path().join(name).display().to_string();
    let origin = Server::origin(files.path(), &["--read-token-file", &path("good")]).await;
    for (token, code) in [("abc", 0), ("#", 5)] {
        assert_eq!(
            command(&origin, files.path(), &["list", "--token", token])
                .await
                .code,
            code
        );
    }
    let ended = run(
        &mut origin_command(files.path(), &["--read-token-file", &path("bad")]),
        "",
    )
    .await;
    assert_says(ended.err, "bad, line 2");
}
