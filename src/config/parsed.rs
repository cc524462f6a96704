//! The outcome of reading something of which a part may be good.

use rlog_sinks::Error;

/// What could be read, and what was wrong with the rest.
#[derive(Debug)]
pub struct Parsed<T> {
    pub value: Option<T>,
    pub errors: Vec<Error>,
}

impl<T> From<Result<T, Error>> for Parsed<T> {
    fn from(result: Result<T, Error>) -> Self {
        match result {
            Ok(value) => Self { value: Some(value), errors: Vec::new() },
            Err(error) => Self { value: None, errors: vec![error] },
        }
    }
}
