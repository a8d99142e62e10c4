//! Text inside a JSON string.

/// This is most of the work for a reply, so it tests eight bytes at a time. `text` may start or end
/// inside a character.
pub(crate) fn write_escaped(mut text: &[u8], out: &mut Vec<u8>) {
    while let Some(at) = first_to_escape(text) {
        out.extend_from_slice(&text[..at]);
        match text[at] {
            b'\n' => out.extend_from_slice(b"\\n"),
            b'\t' => out.extend_from_slice(b"\\t"),
            byte @ (b'"' | b'\\') => out.extend_from_slice(&[b'\\', byte]),
            control => out.extend_from_slice(format!("\\u{control:04x}").as_bytes()),
        }
        text = &text[at + 1..];
    }
    out.extend_from_slice(text);
}

/// A whole JSON string.
pub(crate) fn write_string(text: &str, out: &mut Vec<u8>) {
    out.push(b'"');
    write_escaped(text.as_bytes(), out);
    out.push(b'"');
}

fn first_to_escape(text: &[u8]) -> Option<usize> {
    const EACH: u64 = u64::MAX / 0xFF;
    // The lowest byte that is below `limit` gets its top bit set, and no lower one does.
    let below = |word: u64, limit: u64| word.wrapping_sub(EACH * limit) & !word & (EACH << 7);
    let (words, rest) = text.as_chunks::<8>();
    for (index, word) in words
        .iter()
        .map(|word| u64::from_le_bytes(*word))
        .enumerate()
    {
        let found =
            below(word, 0x20) | below(word ^ (EACH * 0x22), 1) | below(word ^ (EACH * 0x5C), 1);
        if found != 0 {
            return Some(8 * index + found.trailing_zeros() as usize / 8);
        }
    }
    rest.iter()
        .position(|byte| matches!(byte, ..0x20 | b'"' | b'\\'))
        .map(|at| 8 * words.len() + at)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_reads_back_from_its_json() {
        let mut rng = fastrand::Rng::with_seed(1);
        let alphabet: Vec<char> = "aaaaaaaa !#[]\"\\\n\t\r\0\u{1f}\u{7f}\u{80}é¢Ü𝄞"
            .chars()
            .collect();
        for _ in 0..5000 {
            let text: String = (0..rng.usize(..40))
                .map(|_| alphabet[rng.usize(..alphabet.len())])
                .collect();
            let mut json = Vec::new();
            write_string(&text, &mut json);
            assert_eq!(serde_json::from_slice::<String>(&json).unwrap(), text);
        }
    }
}
