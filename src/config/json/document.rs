//! JSON as people write it: with comments, trailing commas, keys in any case and numbers in quotes.

use jsonc_parser::ast::{Object, Value};
use jsonc_parser::common::Ranged;
use jsonc_parser::tokens::Token;
use jsonc_parser::{ParseOptions, Scanner, ScannerOptions, parse_to_ast};
use rlog_sinks::Error;

use crate::config::complaint::{complaint, invalid};
use crate::config::contents::Contents;
use crate::config::slot::Source;

const NESTING_LIMIT: usize = 64;

/// A JSON text and where it came from.
pub struct Document<'a> {
    text: &'a str,
    source: Source,
    line_starts: Vec<usize>,
}

/// A key with its value.
pub struct Member<'a> {
    pub key: &'a str,
    pub value: &'a Value<'a>,
    pub source: Source,
    written: &'a str,
}

impl<'a> Document<'a> {
    pub fn new(text: &'a str, source: Source) -> Self {
        let text = text.trim_start_matches('\u{feff}');
        Self { text, source, line_starts: text.match_indices('\n').map(|(at, _)| at + 1).collect() }
    }

    /// The object that the text must be.
    pub fn parse(&self) -> Result<Object<'a>, Error> {
        let refuse = |at: usize, fault: &dyn std::fmt::Display| match self.source_at(at) {
            Source::Call => invalid(format_args!("the JSON is not valid: {fault}")),
            source => invalid(format_args!("{source}: the JSON is not valid: {fault}")),
        };
        if let Some(at) = self.too_deep() {
            return Err(refuse(at, &format_args!("it is nested more than {NESTING_LIMIT} deep")));
        }
        let options = ParseOptions { allow_missing_commas: false, ..ParseOptions::default() };
        let parsed = parse_to_ast(self.text, &Default::default(), &options)
            .map_err(|error| refuse(error.range().start, &error))?;
        match parsed.value {
            Some(Value::Object(object)) => Ok(object),
            _ => Err(refuse(0, &"it must be an object in braces")),
        }
    }

    /// Where the nesting passes the limit. Checked on tokens, because the parser recurses.
    fn too_deep(&self) -> Option<usize> {
        let (mut scanner, mut depth) = (Scanner::new(self.text, &ScannerOptions::default()), 0usize);
        while depth <= NESTING_LIMIT {
            match scanner.scan().ok()?? {
                Token::OpenBrace | Token::OpenBracket => depth += 1,
                Token::CloseBrace | Token::CloseBracket => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
        Some(scanner.token_start())
    }

    fn source_at(&self, at: usize) -> Source {
        match &self.source {
            Source::File { path, .. } => Source::File {
                path: path.clone(),
                line: 1 + self.line_starts.partition_point(|&start| start <= at),
            },
            other => other.clone(),
        }
    }

    /// The members of `object` that are not null.
    pub fn members<'o>(&'o self, object: &'o Object<'o>) -> impl Iterator<Item = Member<'o>> {
        let given =
            object.properties.iter().filter(|property| !matches!(property.value, Value::NullKeyword(_)));
        given.map(|property| Member {
            key: property.name.as_str().trim(),
            value: &property.value,
            source: self.source_at(property.value.start()),
            written: self.text.get(property.value.start()..property.value.end()).unwrap_or_default(),
        })
    }
}

impl<'a> Member<'a> {
    /// Whether the key is `name`, which is in lower case, however its words are joined.
    pub fn is(&self, name: &str) -> bool {
        self.key.chars().filter(|c| !"_- ".contains(*c)).map(|c| c.to_ascii_lowercase()).eq(name.chars())
    }

    /// The text of a string or a number.
    pub fn text(&self) -> Result<&'a str, Error> {
        match self.value {
            Value::StringLit(text) if text.value.contains('\u{fffd}') => {
                Err(self.refuse("it is not UTF-8; save the file as UTF-8"))
            }
            Value::StringLit(text) => Ok(text.value.trim()),
            Value::NumberLit(number) => Ok(number.value),
            _ => Err(self.refuse("use a string or a number")),
        }
    }

    pub fn refuse(&self, fault: impl std::fmt::Display) -> Error {
        complaint(&self.source, self.key, Some(self.written.trim_matches('"')), &fault)
    }

    /// Notes that the key is none of `known`, unless it is there to hold a comment.
    pub fn ignore(&self, known: &str, contents: &mut Contents) {
        if !self.key.starts_with(['$', '_', '/', '#']) && !self.is("comment") {
            contents.warnings.push(self.refuse(format_args!("there is no such key; use {known}")));
        }
    }
}
