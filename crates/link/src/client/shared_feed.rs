//! A proxy's end of the [shared feed](crate::shared_feed).

use std::time::Duration;

use super::LinkClient;
use crate::clock::Heartbeat;
use crate::feed::Event;
use crate::shared_feed::{CoverageReply, CoverageRequest, Item, Opening, Position, read_at};
use minview_protocol::client::{Frame, Frames};
use minview_protocol::{Problem, Result, blocking};

/// One connection to a shared feed.
pub struct SharedChanges {
    frames: Frames,
    run: Option<u64>,
    sequence: Option<u64>,
}

impl LinkClient {
    /// Opens a shared feed, on a connection of its own so that no large reply holds it up. It
    /// fails after a silence of `patience`.
    pub async fn open_feed(
        &self,
        id: u64,
        opening: &Opening,
        patience: Duration,
    ) -> Result<SharedChanges> {
        let request = self.post_to(&format!("v1/feeds/{id:x}"), opening)?.alone();
        Ok(SharedChanges {
            frames: self.stream(request, None, patience).await?,
            run: None,
            sequence: None,
        })
    }

    /// Changes what an open feed covers. It is a conflict if the server has no such feed.
    pub async fn change_coverage(&self, id: u64, request: &CoverageRequest) -> Result<()> {
        self.send(self.post_to(&format!("v1/feeds/{id:x}/wishes"), request)?)
            .await
            .map(drop)
    }
}

impl SharedChanges {
    /// The next item.
    pub async fn next(&mut self) -> Result<Item> {
        let frame = self.frames.next().await?;
        let Some(at) = frame.at.clone() else {
            return match frame.data.or(frame.id) {
                None => Heartbeat::read(&frame.check).map(Item::Heartbeat),
                Some(_) => Err(Problem::upstream("an event of the feed has lost its place")),
            };
        };
        let (sequence, name) = read_at(&at)?;
        let name = name.to_owned();
        let item = match frame.data.as_ref().map_or(0, String::len) {
            ..0x4000 => read_item(frame, &name)?,
            _ => blocking(move || read_item(frame, &name)).await?,
        };
        if let Item::Covered(granted) = &item {
            self.run = self.run.or(granted.run);
        }
        self.sequence = sequence;
        Ok(item)
    }

    /// Where another connection can go on, once all items so far have been taken in.
    pub fn position(&self) -> Option<Position> {
        Some(Position {
            run: self.run?,
            sequence: self.sequence?,
        })
    }
}

fn read_item(frame: Frame, document: &str) -> Result<Item> {
    let Frame {
        name,
        id,
        check,
        data,
        ..
    } = frame;
    if document.is_empty() && name.is_empty() && data.is_none() {
        return Heartbeat::read(&check).map(Item::Heartbeat);
    }
    let data = data.unwrap_or_default();
    if document.is_empty() {
        return Ok(Item::Covered(
            CoverageReply::from_fields(&check, &data)?.into(),
        ));
    }
    let event = Event::from_fields(&id.unwrap_or_default(), &check, &data)?;
    Ok(Item::Event(document.parse()?, event.into()))
}
