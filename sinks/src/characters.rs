//! The characters that no line of rlog's may hold as they are.

/// Whether a character can end a line, steer a terminal, or reverse the text after it.
pub(crate) fn is_unsafe(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
