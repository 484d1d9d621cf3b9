//! A problem in a document, with its place.

use std::fmt;

/// An error or a warning about a policy or a request.
///
/// It prints as `file:line: error: message`, then the offending element and advice, if any.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    pub(crate) is_error: bool,
    /// A static type error, which XACML lets a decision point refuse or answer with a processing error.
    pub(crate) is_mistyped: bool,
    pub(crate) file: String,
    pub(crate) line: Option<usize>,
    pub(crate) message: String,
    pub(crate) excerpt: Option<String>,
    pub(crate) help: Option<String>,
}

impl Diagnostic {
    /// Whether the document was refused for this, and not only warned about.
    pub fn is_error(&self) -> bool {
        self.is_error
    }

    /// The file, or the name under which the text was given.
    pub fn file(&self) -> &str {
        &self.file
    }

    /// The line, counted from one, unless the problem concerns the whole file.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    /// What is wrong.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// What to write instead.
    pub fn help(&self) -> Option<&str> {
        self.help.as_deref()
    }

    pub(crate) fn error(file: &str, line: Option<usize>, message: impl fmt::Display) -> Self {
        let (file, message) = (file.to_owned(), message.to_string());
        Self { is_error: true, is_mistyped: false, file, line, message, excerpt: None, help: None }
    }

    pub(crate) fn warning(file: &str, line: Option<usize>, message: impl fmt::Display) -> Self {
        Self { is_error: false, ..Self::error(file, line, message) }
    }

    pub(crate) fn with_help(self, help: impl fmt::Display) -> Self {
        Self { help: Some(help.to_string()), ..self }
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file)?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        let severity = if self.is_error { "error" } else { "warning" };
        write!(f, ": {severity}: {}", self.message)?;
        if let Some(excerpt) = &self.excerpt {
            write!(f, "\n    | {excerpt}")?;
        }
        if let Some(help) = &self.help {
            write!(f, "\n    = help: {help}")?;
        }
        Ok(())
    }
}

/// The start of `text`, short enough to quote in a message.
pub(crate) fn brief(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}
