//! The logger tree: `{"level": ..., "label": ..., "loggers": {"db": {...}}}`.

use jsonc_parser::ast::{Object, Value};
use rlog_sinks::Error;

use super::document::{Document, Member};
use crate::config::complaint::complaint;
use crate::config::contents::Contents;
use crate::config::rules::{Name, Rules, Threshold};
use crate::config::slot::{Slot, Source};
use crate::config::values::unquoted;

/// A tree being put together, from one document or from several variables.
#[derive(Default)]
pub struct Tree {
    contents: Contents,
    rules: Rules<Threshold>,
    /// The rules as text, to explain them, and where the first came from.
    written: Vec<String>,
    source: Option<Source>,
}

/// A place in the tree.
#[derive(Clone, Default)]
struct Branch {
    name: Name,
    path: String,
}

impl Branch {
    fn child(&self, child: &str, loose: bool) -> Self {
        let path = if self.path.is_empty() { child.to_owned() } else { format!("{}.{child}", self.path) };
        Self { name: self.name.child(child, loose), path }
    }
}

impl Tree {
    pub fn from_document(document: &Document<'_>) -> Result<Contents, Error> {
        let mut tree = Self::default();
        tree.logger(document, &document.parse()?, &Branch::default());
        Ok(tree.finish())
    }

    /// Reads `prefix` itself as JSON, and then the variables below it, the more specific ones last.
    pub fn from_variables(prefix: &str) -> Result<Contents, Error> {
        let variables = std::env::vars_os().map(|(name, value)| (name.to_string_lossy().into_owned(), value));
        let mut variables: Vec<_> = variables.filter(|(name, _)| name.starts_with(prefix)).collect();
        variables.sort_unstable_by_key(|(name, _)| (name.matches("__").count(), name.clone()));
        let mut tree = Self::default();
        for (name, value) in variables {
            let steps: Vec<_> = match name[prefix.len()..].strip_prefix('_') {
                Some(rest) => rest.trim_start_matches('_').split("__").collect(),
                None if name == prefix => Vec::new(),
                None => continue,
            };
            tree.variable(&name, &steps, unquoted(&value.to_string_lossy()))?;
        }
        Ok(tree.finish())
    }

    fn variable(&mut self, name: &str, steps: &[&str], text: &str) -> Result<(), Error> {
        let is = |step: Option<&&str>, word: &str| step.is_some_and(|step| step.eq_ignore_ascii_case(word));
        let branch = |steps: &[&str]| {
            let children = steps.iter().filter(|step| !is(Some(step), "loggers"));
            children.fold(Branch::default(), |branch, child| branch.child(child, true))
        };
        let (source, last, before) =
            (Source::Variable(name.to_owned()), steps.last(), &steps[..steps.len().saturating_sub(1)]);
        let document = Document::new(text, source.clone());
        // Others, such as `LOG_CONFIG_PATH`, only share the prefix.
        let is_ours =
            steps.is_empty() || ["level", "label", "loggers"].iter().any(|word| is(steps.first(), word));
        match () {
            _ if text.is_empty() || !is_ours => {}
            _ if is(last, "loggers") => self.children(&document, &document.parse()?, &branch(before)),
            _ if steps.is_empty() || text.starts_with('{') => {
                self.logger(&document, &document.parse()?, &branch(steps))
            }
            _ if is(last, "label") && before.is_empty() => self.contents.plain.label = Some(text.to_owned()),
            _ => {
                let branch = branch(if is(last, "level") { before } else { steps });
                self.level(&branch, text, &source)
                    .map_err(|fault| complaint(&source, name, Some(text), &fault))?;
            }
        }
        Ok(())
    }

    fn logger(&mut self, document: &Document<'_>, object: &Object<'_>, branch: &Branch) {
        for member in document.members(object) {
            let outcome = match member.value {
                _ if member.is("level") => self.level_member(&member, branch),
                // A child's label is always its path.
                _ if member.is("label") && !branch.path.is_empty() => Ok(()),
                _ if member.is("label") => {
                    member.text().map(|label| self.contents.plain.label = Some(label.to_owned()))
                }
                Value::Object(children) if member.is("loggers") => {
                    self.children(document, children, branch);
                    Ok(())
                }
                _ if member.is("loggers") => Err(member.refuse("use an object of loggers by name")),
                _ => {
                    member.ignore("level, label or loggers", &mut self.contents);
                    Ok(())
                }
            };
            self.contents.errors.extend(outcome.err());
        }
    }

    fn children(&mut self, document: &Document<'_>, object: &Object<'_>, parent: &Branch) {
        for member in document.members(object) {
            let branch = parent.child(member.key, false);
            let outcome = match member.value {
                _ if branch.name == parent.name.child("", false) => {
                    Err(member.refuse("a logger needs a name"))
                }
                Value::Object(logger) => {
                    self.logger(document, logger, &branch);
                    Ok(())
                }
                _ => self.level_member(&member, &branch),
            };
            self.contents.errors.extend(outcome.err());
        }
    }

    fn level_member(&mut self, member: &Member<'_>, branch: &Branch) -> Result<(), Error> {
        self.level(branch, member.text()?, &member.source).map_err(|fault| member.refuse(fault))
    }

    fn level(&mut self, branch: &Branch, text: &str, source: &Source) -> Result<(), Error> {
        if !text.is_empty() {
            self.rules.set(branch.name.clone(), text.parse()?);
            self.written.push(if branch.path.is_empty() {
                text.to_owned()
            } else {
                format!("{}={text}", branch.path)
            });
            self.source.get_or_insert_with(|| source.clone());
        }
        Ok(())
    }

    fn finish(mut self) -> Contents {
        if let Some(source) = self.source {
            self.contents.plain.log_level = Slot::new(self.rules, self.written.join(","), source);
        }
        self.contents
    }
}
