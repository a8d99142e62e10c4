//! Compressing a reply against an earlier one that both ends have, as `zstd --patch-from` does.

use std::io::{self, Read, Write};

use minview_views::Base;
use minview_xml::{Decoder, Encoder, Garbled};
use zstd::stream::{read, write};

/// In front of the version of a reply that is a patch.
pub const MARK: char = '+';
/// The largest window that zstd has on every platform.
const MAX_WINDOW_LOG: u32 = 30;

/// What follows a request for views to say which base the proxy has. The first release ignores it.
pub struct Offer {
    /// The state that the base is of.
    pub version: String,
    /// Its views, by their indexes in the request.
    pub views: Vec<usize>,
    /// The origin uses the base only if its own has the same.
    pub checksum: u32,
}

impl Offer {
    pub(crate) fn encode(base: &Base, out: &mut Encoder) {
        out.string(&base.version);
        out.number(base.views.len() as u64);
        base.views
            .iter()
            .for_each(|&index| out.number(index as u64));
        out.number(crc32fast::hash(&base.reply).into());
    }

    /// It fails where the request has no offer.
    pub fn decode(input: &mut Decoder<'_>) -> Result<Self, Garbled> {
        let version = input.string()?.into();
        let views = (0..input.number()?).map(|_| Ok(input.number()? as usize));
        Ok(Self {
            version,
            views: views.collect::<Result<_, _>>()?,
            checksum: input.number()? as u32,
        })
    }
}

/// The patch that makes `new` of `base`.
pub fn make(base: &[u8], new: &[u8]) -> io::Result<Vec<u8>> {
    let size = base.len() + new.len();
    // Each level takes up to about a second at the end of its range.
    let level = match size >> 20 {
        ..3 => 19,
        3..24 => 12,
        _ => 5,
    };
    let mut encoder = write::Encoder::with_ref_prefix(Vec::new(), level, base)?;
    encoder.window_log(size.next_power_of_two().ilog2().clamp(10, MAX_WINDOW_LOG))?;
    encoder.long_distance_matching(true)?;
    encoder.include_checksum(true)?;
    encoder.set_pledged_src_size(Some(new.len() as u64))?;
    encoder.write_all(new)?;
    encoder.finish()
}

/// What `patch` makes of `base`. Past `limit` it fails with [`io::ErrorKind::FileTooLarge`].
pub fn apply(base: &[u8], patch: &[u8], limit: u64) -> io::Result<Vec<u8>> {
    let mut decoder = read::Decoder::with_ref_prefix(patch, base)?;
    decoder.window_log_max(MAX_WINDOW_LOG)?;
    let mut new = Vec::with_capacity(base.len());
    decoder
        .take(limit.saturating_add(1))
        .read_to_end(&mut new)?;
    if new.len() as u64 > limit {
        Err(io::ErrorKind::FileTooLarge.into())
    } else {
        Ok(new)
    }
}
