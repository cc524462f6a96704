//! Splits the source text of a format string at its placeholders.

/// A part of a format string.
pub enum Piece {
    /// Text as it stands in the source, with its escapes, but with doubled braces made single.
    Text(String),
    /// `{}`
    Next,
    /// `{name}`
    Captured(String),
}

/// The pieces of `literal`, or `None` unless it is an ordinary string with only plain placeholders.
pub fn parse(literal: &str) -> Option<Vec<Piece>> {
    let mut rest = literal.strip_prefix('"')?.strip_suffix('"')?;
    // These escapes can hold or produce braces, and a continued line can separate two.
    if ["\\u", "\\x", "{\\\n", "}\\\n"].iter().any(|escape| rest.contains(escape)) {
        return None;
    }
    let (mut pieces, mut text) = (Vec::new(), String::new());
    while let Some(brace) = rest.find(['{', '}']) {
        text.push_str(&rest[..brace]);
        rest = &rest[brace..];
        if rest.starts_with("{{") || rest.starts_with("}}") {
            text.push_str(&rest[..1]);
            rest = &rest[2..];
            continue;
        }
        let (name, after) = rest.strip_prefix('{')?.split_once('}')?;
        pieces.extend((!text.is_empty()).then(|| Piece::Text(std::mem::take(&mut text))));
        pieces.push(match name {
            "" => Piece::Next,
            _ if is_plain_name(name) => Piece::Captured(name.to_owned()),
            _ => return None,
        });
        rest = after;
    }
    text.push_str(rest);
    pieces.push(Piece::Text(text));
    Some(pieces)
}

fn is_plain_name(name: &str) -> bool {
    !name.starts_with(|first: char| first.is_ascii_digit())
        && name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_')
        && !["_", "self", "Self", "super", "crate"].contains(&name)
}
