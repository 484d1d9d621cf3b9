//! Reads a path so that policy and handler cannot disagree about it.
//!
//! Routers match the raw path, while file services decode it and resolve dots. Whatever those two
//! could read as different resources is refused, and the rest is decoded once.

use std::borrow::Cow;

/// The decoded path, or `None` if it must be refused.
pub(crate) fn decode(raw: &str) -> Option<Cow<'_, str>> {
    let path: Cow<'_, str> = if raw.contains('%') { unescape(raw)? } else { raw.into() };
    let mut segments = path.as_bytes().strip_prefix(b"/")?.split(|byte| *byte == b'/');
    let is_plain: bool = !matches!(segments.next_back()?, b"." | b"..")
        && segments.all(|segment| !matches!(segment, b"" | b"." | b".."))
        && !path.chars().any(|c| c == '\\' || c.is_control());
    is_plain.then_some(path)
}

fn unescape(raw: &str) -> Option<Cow<'_, str>> {
    for escape in raw.split('%').skip(1) {
        let [byte] = <[u8; 1] as hex::FromHex>::from_hex(escape.as_bytes().get(..2)?).ok()?;
        // No client needs to escape these, and a router would not see through it.
        if byte.is_ascii_alphanumeric() || b"-._/".contains(&byte) {
            return None;
        }
    }
    percent_encoding::percent_decode_str(raw).decode_utf8().ok()
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn plain_paths_are_decoded_once() {
        for (raw, decoded) in [
            ("/", "/"),
            ("/a/", "/a/"),
            ("/a%20b/%C3%A9%40", "/a b/é@"),
            ("/%2561", "/%61"),
            ("/.a/..b", "/.a/..b"),
        ] {
            assert_eq!(decode(raw).as_deref(), Some(decoded));
        }
    }

    #[test]
    fn ambiguous_paths_are_refused() {
        for raw in [
            "", "*", "a", "//a", "/a//", "/./a", "/a/..", "/%2e", "/a%2Fb", "/%61", "/a\\b",
            "/%5c", "/%00", "/%ff", "/%", "/%4", "/%é", "/%c0%af",
        ] {
            assert_eq!(decode(raw), None, "{raw}");
        }
    }
}
