//! The records of a file.
//!
//! A record is its length, a checksum and its bytes. The checksum covers all records before it too.

use std::fs::File;
use std::io::{self, Write};

/// The bytes of a record's length and checksum.
pub(super) const HEAD: usize = 12;

fn chained(checksum: u32, record: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(checksum);
    hasher.update(record);
    hasher.finalize()
}

/// It gives the bytes written and the last checksum.
pub(super) fn write_records<'a>(
    file: &mut File,
    mut checksum: u32,
    records: impl IntoIterator<Item = &'a [u8]>,
) -> io::Result<(u64, u32)> {
    let mut out = io::BufWriter::new(file);
    let mut size = 0;
    for record in records {
        checksum = chained(checksum, record);
        out.write_all(&(record.len() as u64).to_le_bytes())?;
        out.write_all(&checksum.to_le_bytes())?;
        out.write_all(record)?;
        size += (HEAD + record.len()) as u64;
    }
    out.flush().map(|()| (size, checksum))
}

/// The records up to the first that is damaged, and the last checksum if none is.
pub(super) fn split(mut bytes: &[u8]) -> (Vec<&[u8]>, Option<u32>) {
    let mut records = Vec::new();
    let mut checksum = 0;
    while !bytes.is_empty() {
        let mut next = || {
            let length = u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?);
            let stated = u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?);
            let record = bytes.split_off(..usize::try_from(length).ok()?)?;
            checksum = chained(checksum, record);
            (checksum == stated && !record.is_empty()).then_some(record)
        };
        let Some(record) = next() else {
            return (records, None);
        };
        records.push(record);
    }
    (records, Some(checksum))
}
