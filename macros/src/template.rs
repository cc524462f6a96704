//! Splits the source text of a format string at its placeholders.

/// A part of a format string.
pub enum Piece {
    /// Text as it stands in the source, with its escapes, but with doubled braces made single.
    Text(String),
    Placeholder(Argument, Style),
}

/// What a placeholder prints.
pub enum Argument {
    /// `{}` or `{0}`
    Position(usize),
    /// `{name}`
    Captured(String),
}

/// How a placeholder prints it.
pub enum Style {
    /// `{}`
    Plain,
    /// `{:.2}`
    Rounded(u8),
    /// Whatever else follows the colon.
    Other(String),
}

/// The pieces of `literal`, or `None` unless it is an ordinary string whose placeholders each need
/// one argument.
pub fn parse(literal: &str) -> Option<Vec<Piece>> {
    let mut rest = literal.strip_prefix('"')?.strip_suffix('"')?;
    // These escapes can hold or produce braces, and a continued line can separate two.
    if ["\\u", "\\x", "{\\\n", "}\\\n"].iter().any(|escape| rest.contains(escape)) {
        return None;
    }
    let (mut pieces, mut text, mut positions) = (Vec::new(), String::new(), 0..);
    while let Some(brace) = rest.find(['{', '}']) {
        text.push_str(&rest[..brace]);
        rest = &rest[brace..];
        if rest.starts_with("{{") || rest.starts_with("}}") {
            text.push_str(&rest[..1]);
            rest = &rest[2..];
            continue;
        }
        let (inside, after) = rest.strip_prefix('{')?.split_once('}')?;
        let (name, options) = inside.split_once(':').unwrap_or((inside, ""));
        let argument = match name {
            "" => Argument::Position(positions.next()?),
            _ if is_plain_name(name) => Argument::Captured(name.to_owned()),
            _ => Argument::Position(number(name)?.into()),
        };
        // A brace can be the fill, as in `{:}>5}`.
        if inside.ends_with(':') {
            return None;
        }
        if !text.is_empty() {
            pieces.push(Piece::Text(std::mem::take(&mut text)));
        }
        pieces.push(Piece::Placeholder(argument, style(options)?));
        rest = after;
    }
    text.push_str(rest);
    if !text.is_empty() {
        pieces.push(Piece::Text(text));
    }
    Some(pieces)
}

fn style(options: &str) -> Option<Style> {
    match options.strip_prefix('.').and_then(number) {
        Some(places) => Some(Style::Rounded(places)),
        None if options.is_empty() => Some(Style::Plain),
        // A width or a precision from another argument, or a fill that is an escape.
        None if options.contains(['$', '*', '\\', '{']) => None,
        None => Some(Style::Other(options.to_owned())),
    }
}

fn number(text: &str) -> Option<u8> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

fn is_plain_name(name: &str) -> bool {
    !name.starts_with(|first: char| first.is_ascii_digit())
        && name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_')
        && !["_", "self", "Self", "super", "crate"].contains(&name)
}
