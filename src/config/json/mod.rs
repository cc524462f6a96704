//! Settings written as JSON.

mod document;
mod log_config;
mod tree;

use std::path::Path;

use rlog_sinks::Error;

use super::contents::Contents;
use super::slot::Source;
use document::Document;
use tree::Tree;

pub fn parse_file(text: &str, path: &Path, log_config: bool) -> Result<Contents, Error> {
    let document = Document::new(text, Source::File { path: path.to_owned(), line: 1 });
    if log_config { log_config::parse(&document) } else { Tree::from_document(&document) }
}

pub fn parse_tree(text: &str) -> Result<Contents, Error> {
    Tree::from_document(&Document::new(text, Source::Call))
}

pub fn parse_variables(prefix: &str) -> Result<Contents, Error> {
    Tree::from_variables(prefix.trim_end_matches('_'))
}
