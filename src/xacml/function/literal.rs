//! Finds the constant text in an XPath regular expression, for which no engine is needed.

use std::str::Chars;

/// A pattern that needs no engine.
#[derive(Debug, PartialEq)]
pub(crate) enum Plain {
    Whole(String),
    Start(String),
    End(String),
}

/// What `pattern` asks for, if it is a constant that is anchored at one end or both.
pub(crate) fn as_plain(pattern: &str) -> Option<Plain> {
    let rest = pattern.strip_prefix('^');
    let is_start = rest.is_some();
    // Anything at all may come before or after a match, so `.*` there says nothing.
    let mut chars = rest.or(pattern.strip_prefix(".*")).unwrap_or(pattern).chars();
    let mut text = String::new();
    loop {
        match (chars.as_str(), is_start) {
            ("$", true) => return Some(Plain::Whole(text)),
            ("$", false) => return Some(Plain::End(text)),
            ("" | ".*", _) => return is_start.then_some(Plain::Start(text)),
            _ => {}
        }
        text.push(next_literal(&mut chars)?);
    }
}

/// The constant with which every text that `pattern` matches begins, and the pattern for the rest of
/// such a text. Patterns often differ in no more than that, as by a customer's name, and then they
/// share one compiled form.
pub(super) fn split_start(pattern: &str) -> Option<(String, String)> {
    let (mut start, mut rest) = (String::new(), pattern.strip_prefix('^')?);
    let mut chars = rest.chars();
    while let Some(c) = next_literal(&mut chars)
        && !chars.as_str().starts_with(['?', '*', '+', '{'])
    {
        start.push(c);
        rest = chars.as_str();
    }
    (!start.is_empty() && only_continues(rest)).then(|| (start, format!("^{rest}")))
}

/// Whether `rest` has no alternative to what stands before it, and does not ask where the text starts.
fn only_continues(rest: &str) -> bool {
    let (mut chars, mut classes, mut groups) = (rest.chars(), 0, 0);
    while let Some(c) = chars.next() {
        match c {
            '\\' => _ = chars.next(),
            '[' => classes += 1,
            ']' if classes > 0 => classes -= 1,
            _ if classes > 0 => {}
            '(' => groups += 1,
            ')' => groups -= 1,
            '|' if groups <= 0 => return false,
            '^' => return false,
            _ => {}
        }
    }
    true
}

/// Takes a character or an escape, and gives it if it stands for itself.
fn next_literal(chars: &mut Chars<'_>) -> Option<char> {
    let is_special = |c: &char| r"\|.?*+(){}[]^$".contains(*c);
    match chars.next()? {
        '\\' => chars.next().filter(|c| is_special(c) || *c == '-'),
        c => Some(c).filter(|c| !is_special(c)),
    }
}
