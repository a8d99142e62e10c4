//! Compressing a reply against an earlier one that both ends have, as `zstd --patch-from` does.

use std::io::{self, Read, Write};

use minview_views::Base;
use minview_xml::{Decoder, Encoder, Garbled};
use zstd::stream::{read, write};

/// In front of the version of a reply that is a patch.
pub const MARK: char = '+';
/// In front of the version of a reply that is a patch to digests.
pub const DIGESTS_MARK: char = '*';
/// In place of the version: the origin lacks the base, and asks for its digests.
pub const NO_BASE: &str = "?";
/// A smaller base is not worth a second request.
const LEAST_FOR_DIGESTS: usize = 8 << 10;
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
    /// What to do if the origin cannot make the same.
    pub otherwise: Otherwise,
}

/// What stands in for a base that the origin lacks.
#[derive(Clone, PartialEq, Eq)]
pub enum Otherwise {
    /// The reply is sent whole.
    Nothing,
    /// The origin may ask for digests.
    Ask,
    /// A digest of each block of the base, as rsync makes them.
    Digests(Vec<u8>),
}

impl Otherwise {
    pub(crate) fn for_first_try(base: &Base) -> Self {
        if base.reply.len() < LEAST_FOR_DIGESTS {
            Self::Nothing
        } else {
            Self::Ask
        }
    }

    pub(crate) fn digests_of(base: &[u8]) -> Self {
        // A digest takes 8 bytes and a change about one block, so this is best for some 25 changes.
        let block_size = (base.len() / 3).isqrt().clamp(256, 1 << 16) as u32;
        let options = fast_rsync::SignatureOptions {
            block_size,
            crypto_hash_size: 4,
        };
        Self::Digests(fast_rsync::Signature::calculate(base, options).into_serialized())
    }
}

impl Offer {
    pub(crate) fn encode(base: &Base, otherwise: &Otherwise, out: &mut Encoder) {
        out.string(&base.version);
        out.number(base.views.len() as u64);
        base.views
            .iter()
            .for_each(|&index| out.number(index as u64));
        out.number(crc32fast::hash(&base.reply).into());
        match otherwise {
            Otherwise::Nothing => out.number(0),
            Otherwise::Ask => out.number(1),
            Otherwise::Digests(digests) => {
                out.number(2);
                out.bytes(digests);
            }
        }
    }

    /// It fails where the request has no offer.
    pub fn decode(input: &mut Decoder<'_>) -> Result<Self, Garbled> {
        let version = input.string()?.into();
        let views = (0..input.number()?).map(|_| Ok(input.number()? as usize));
        Ok(Self {
            version,
            views: views.collect::<Result<_, _>>()?,
            checksum: input.number()? as u32,
            otherwise: match input.number()? {
                1 => Otherwise::Ask,
                2 => Otherwise::Digests(input.bytes()?.into()),
                _ => Otherwise::Nothing,
            },
        })
    }
}

/// The patch that makes `new` of `base`.
pub fn make(base: &[u8], new: &[u8]) -> io::Result<Vec<u8>> {
    // A small change needs no long search.
    let quick = make_at(1, base, new)?;
    if quick.len() <= new.len() / 1000 {
        return Ok(quick);
    }
    let size = base.len() + new.len();
    // Each level takes up to about a second at the end of its range.
    let level = match size >> 20 {
        ..3 => 19,
        3..24 => 12,
        _ => 5,
    };
    make_at(level, base, new)
}

/// The same at this level of zstd.
pub fn make_at(level: i32, base: &[u8], new: &[u8]) -> io::Result<Vec<u8>> {
    let size = base.len() + new.len();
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

/// The patch that makes `new` of the base that has these `digests`. It ends with the checksum of
/// `new`.
pub fn make_from_digests(digests: Vec<u8>, new: &[u8]) -> io::Result<Vec<u8>> {
    let signature = fast_rsync::Signature::deserialize(digests).map_err(io::Error::other)?;
    let mut patch = Vec::new();
    fast_rsync::diff(&signature.index(), new, &mut patch).map_err(io::Error::other)?;
    patch.extend(crc32fast::hash(new).to_le_bytes());
    Ok(patch)
}

/// What such a patch makes of `base`. It fails if two blocks had the same digest.
pub(crate) fn apply_to_digested(base: &[u8], patch: &[u8], limit: u64) -> Option<Vec<u8>> {
    let (patch, checksum) = patch.split_last_chunk()?;
    let mut new = Vec::with_capacity(base.len());
    fast_rsync::apply_limited(base, patch, &mut new, limit as usize).ok()?;
    (crc32fast::hash(&new).to_le_bytes() == *checksum).then_some(new)
}
