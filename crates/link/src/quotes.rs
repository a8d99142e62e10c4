//! Asking what views would cost, without fetching them.

use minview_protocol::Result;
use minview_views::Query;
use minview_views::extract::{Parts, Request};
use minview_views::family::Quote;
use minview_xml::{Decoder, Encoder, PathSet};

use crate::{LinkClient, decode_views};

/// The body of `POST /v1/quote`. The reply has a quote for each view, or is empty if the server
/// cannot tell.
#[derive(Clone, Debug)]
pub struct Inquiry {
    /// A document's name, or a pattern.
    pub documents: String,
    /// Which of the two that is.
    pub is_pattern: bool,
    /// The views.
    pub views: Vec<Query>,
}

impl Inquiry {
    fn encode(&self) -> Vec<u8> {
        let mut out = Encoder::default();
        out.string(&self.documents);
        out.number(self.is_pattern.into());
        let views = self
            .views
            .iter()
            .map(|view| (view.clone(), PathSet::default()));
        let request = Request {
            views: views.collect(),
            held: PathSet::default(),
            parts: Parts::All,
        };
        request.encode(&mut out);
        out.into_bytes()
    }

    /// Reads a request's body.
    pub fn decode(body: &[u8]) -> Result<Self> {
        let mut input = Decoder::new(body);
        let documents = input.string()?.into();
        let is_pattern = input.number()? != 0;
        Ok(Self {
            documents,
            is_pattern,
            views: decode_views(&mut input)?,
        })
    }
}

impl LinkClient {
    /// What each view would cost, if the server can tell.
    pub async fn quote(&self, inquiry: &Inquiry) -> Result<Option<Vec<Quote>>> {
        let request = self
            .request("v1/quote")
            .with_body("application/octet-stream", inquiry.encode());
        let reply = self.send(request).await?.body;
        let mut input = Decoder::new(&reply);
        let quotes = inquiry.views.iter().map(|_| Quote::decode(&mut input).ok());
        Ok(quotes.collect())
    }
}
