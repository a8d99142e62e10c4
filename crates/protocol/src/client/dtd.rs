//! The DTD that a document must satisfy.

use http::{Method, StatusCode};

use super::{Client, Upload, write};
use crate::Result;
use crate::wire::Written;

impl Client {
    /// The text of a document's DTD.
    pub async fn dtd(&self, document: &str) -> Result<String> {
        let reply = self.send(self.about(document, "/dtd")?).await?;
        Ok(String::from_utf8_lossy(&reply.body).into())
    }

    /// Attaches a DTD, or takes it off.
    pub async fn set_dtd(&self, document: &str, dtd: Option<String>) -> Result<Written> {
        let request = self.about(document, "/dtd")?;
        self.json(match dtd {
            Some(text) => write(
                Method::PUT,
                request.with_body("application/xml-dtd; charset=utf-8", text),
            ),
            None => write(Method::DELETE, request),
        })
        .await
    }

    /// Stores a document and attaches its DTD in one version, and says whether the document is new.
    pub async fn upload_with_dtd(
        &self,
        document: &str,
        upload: Upload,
        dtd: &str,
    ) -> Result<(Written, bool)> {
        let boundary = format!("{:032x}", fastrand::u128(..));
        let head = |name: &str, charset: Option<&str>| {
            let charset = charset
                .map(|charset| format!("; charset={charset}"))
                .unwrap_or_default();
            format!(
                "--{boundary}\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\
                 Content-Type: application/xml{charset}\r\n\r\n"
            )
        };
        let start = format!(
            "{}{dtd}\r\n{}",
            head("dtd", Some("utf-8")),
            head("document", upload.charset.as_deref())
        );
        let body = [
            start.as_bytes(),
            &upload.bytes,
            format!("\r\n--{boundary}--\r\n").as_bytes(),
        ]
        .concat();
        let request = self
            .about(document, "")?
            .with_body(&format!("multipart/form-data; boundary={boundary}"), body);
        let reply = self.send(write(Method::PUT, request)).await?;
        Ok((self.parse(&reply)?, reply.status == StatusCode::CREATED))
    }
}
