//! Content codings in both directions, and the checksum that guards the origin link.

use std::io::{self, Read, Write};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, header};

/// A smaller body is not worth compressing.
pub const WORTH_COMPRESSING: usize = 256;
/// RFC 9659 bounds the window of `zstd` at 8 MiB.
const MAX_ZSTD_WINDOW_LOG: u32 = 23;

pub fn checksum(body: &[u8]) -> String {
    format!("{:x}", crc32fast::hash(body))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Coding {
    Identity,
    Gzip,
    Zstd,
}

impl Coding {
    /// The one that `Content-Encoding` names, if it is known.
    pub fn used(headers: &HeaderMap) -> Option<Self> {
        match &headers
            .get(header::CONTENT_ENCODING)
            .map(|value| value.as_bytes().to_ascii_lowercase())
            .unwrap_or_default()[..]
        {
            b"" | b"identity" => Some(Self::Identity),
            b"gzip" | b"x-gzip" => Some(Self::Gzip),
            b"zstd" => Some(Self::Zstd),
            _ => None,
        }
    }

    pub fn mark(self, headers: &mut HeaderMap) {
        let name = match self {
            Self::Identity => return,
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
        };
        headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static(name));
    }

    pub fn compress(self, body: Bytes) -> io::Result<Bytes> {
        if self == Self::Identity {
            return Ok(body);
        }
        let mut compressor = Compressor::new(self, 3)?;
        compressor.write(&body)?;
        compressor.finish()
    }
}

/// The `charset` of a body's type.
pub fn charset(headers: &HeaderMap) -> Option<String> {
    let parameters = headers
        .get(header::CONTENT_TYPE)?
        .to_str()
        .ok()?
        .split(';')
        .filter_map(|part| part.trim().split_once('='));
    parameters
        .filter(|(name, _)| name.eq_ignore_ascii_case("charset"))
        .map(|(_, value)| value.trim_matches('"').into())
        .next()
}

/// Compresses a body that is sent in parts.
pub enum Compressor {
    Identity(Vec<u8>),
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Zstd(zstd::stream::write::Encoder<'static, Vec<u8>>),
}

impl Compressor {
    pub fn new(coding: Coding, level: u8) -> io::Result<Self> {
        Ok(match coding {
            Coding::Identity => Self::Identity(Vec::new()),
            Coding::Gzip => Self::Gzip(flate2::write::GzEncoder::new(
                Vec::new(),
                flate2::Compression::new(level.into()),
            )),
            Coding::Zstd => {
                Self::Zstd(zstd::stream::write::Encoder::new(Vec::new(), level.into())?)
            }
        })
    }

    /// One that takes under 1 MiB, as a reader that stalls keeps it for long.
    pub fn for_slow_reader(coding: Coding) -> io::Result<Self> {
        use zstd::stream::raw::CParameter::{ChainLog, HashLog, WindowLog};
        let mut compressor = Self::new(coding, 3)?;
        if let Self::Zstd(encoder) = &mut compressor {
            for parameter in [WindowLog(17), HashLog(14), ChainLog(14)] {
                encoder.set_parameter(parameter)?;
            }
        }
        Ok(compressor)
    }

    pub fn write(&mut self, part: &[u8]) -> io::Result<()> {
        match self {
            Self::Identity(out) => out.write_all(part),
            Self::Gzip(out) => out.write_all(part),
            Self::Zstd(out) => out.write_all(part),
        }
    }

    /// Compresses `part` so that the receiver can read all of it at once.
    pub fn part(&mut self, part: Bytes) -> io::Result<Bytes> {
        let out = match self {
            Self::Identity(_) => return Ok(part),
            Self::Gzip(out) => out
                .write_all(&part)
                .and_then(|()| out.flush())
                .map(|()| out.get_mut())?,
            Self::Zstd(out) => out
                .write_all(&part)
                .and_then(|()| out.flush())
                .map(|()| out.get_mut())?,
        };
        Ok(std::mem::take(out).into())
    }

    pub fn finish(self) -> io::Result<Bytes> {
        match self {
            Self::Identity(out) => Ok(out),
            Self::Gzip(out) => out.finish(),
            Self::Zstd(out) => out.finish(),
        }
        .map(Bytes::from)
    }
}

/// Decompresses a body as it arrives. Past its limit it fails with [`io::ErrorKind::FileTooLarge`].
pub enum Decompressor {
    Identity(Bounded),
    Gzip(flate2::write::MultiGzDecoder<Bounded>),
    Zstd(zstd::stream::zio::Writer<Bounded, zstd::stream::raw::Decoder<'static>>),
}

pub struct Bounded {
    bytes: Vec<u8>,
    limit: u64,
}

impl Write for Bounded {
    fn write(&mut self, part: &[u8]) -> io::Result<usize> {
        if (self.bytes.len() + part.len()) as u64 > self.limit {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.bytes.write(part)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Decompressor {
    pub fn new(coding: Coding, limit: u64) -> io::Result<Self> {
        let out = Bounded {
            bytes: Vec::new(),
            limit,
        };
        Ok(match coding {
            Coding::Identity => Self::Identity(out),
            Coding::Gzip => Self::Gzip(flate2::write::MultiGzDecoder::new(out)),
            Coding::Zstd => {
                let mut decoder = zstd::stream::raw::Decoder::new()?;
                decoder.set_parameter(zstd::stream::raw::DParameter::WindowLogMax(
                    MAX_ZSTD_WINDOW_LOG,
                ))?;
                Self::Zstd(zstd::stream::zio::Writer::new(out, decoder))
            }
        })
    }

    /// Takes in a part, and gives all the text that has not been taken out yet.
    pub fn push(&mut self, part: &[u8]) -> io::Result<&mut Vec<u8>> {
        let out = match self {
            Self::Identity(out) => out.write_all(part).map(|()| out)?,
            Self::Gzip(out) => out
                .write_all(part)
                .and_then(|()| out.flush())
                .map(|()| out.get_mut())?,
            Self::Zstd(out) => out
                .write_all(part)
                .and_then(|()| out.flush())
                .map(|()| out.writer_mut())?,
        };
        Ok(&mut out.bytes)
    }

    /// Fails if the body was cut short.
    pub fn finish(self) -> io::Result<Bytes> {
        let out = match self {
            Self::Identity(out) => out,
            Self::Gzip(out) => out.finish()?,
            Self::Zstd(mut out) => out.finish().map(|()| out.into_inner().0)?,
        };
        Ok(out.bytes.into())
    }
}

/// What `bytes` hold if they are a gzipped file, up to one byte more than `limit`.
pub fn unzip(bytes: &[u8], limit: u64) -> io::Result<Option<Vec<u8>>> {
    if !bytes.starts_with(&[0x1F, 0x8B]) {
        return Ok(None);
    }
    let mut content = Vec::new();
    let mut reader = flate2::read::MultiGzDecoder::new(bytes).take(limit.saturating_add(1));
    reader
        .read_to_end(&mut content)
        .map_err(|error| io::Error::other(format!("its gzip is broken: {error}")))?;
    Ok(Some(content))
}
