//! TOML whose errors name the file, the line and the nearest valid word.

use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::encoding::line_at;
use super::{FileError, read_text};

/// A TOML file's text, kept so that faults found after parsing can be given a line too.
#[derive(Clone)]
pub struct TomlFile {
    path: PathBuf,
    text: String,
}

impl TomlFile {
    /// Reads the file with [`read_text`].
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Ok(Self::from_text(path, read_text(path)?))
    }

    /// Takes text from elsewhere, which errors will call `name`.
    pub fn from_text(name: impl Into<PathBuf>, text: impl Into<String>) -> Self {
        Self { path: name.into(), text: text.into() }
    }

    /// Parses the text. `T` should deny unknown fields.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        toml::from_str(&self.text).map_err(|error| {
            // A key that is missing from the top level has the empty span at the start.
            let line = error
                .span()
                .filter(|span| span.end > 0 || !error.message().starts_with("missing"))
                .map(|span| line_at(&self.text, span.start));
            let is_syntax = self.text.parse::<toml::Table>().is_err();
            let text = line.filter(|_| is_syntax).and_then(|line| self.text.lines().nth(line - 1));
            let cause =
                text.and_then(pasting_fault).map_or_else(|| reword(error.message()), From::from);
            FileError { path: self.path.clone(), line, cause }
        })
    }

    /// An error at the span of a [`toml::Spanned`] value.
    pub fn error_at(&self, span: Range<usize>, cause: impl ToString) -> FileError {
        let line = Some(line_at(&self.text, span.start));
        FileError { path: self.path.clone(), line, cause: cause.to_string() }
    }
}

/// What copying from a web page or a word processor has done to a line that does not parse.
fn pasting_fault(line: &str) -> Option<&'static str> {
    let outside_quotes = line.split(['"', '\'']).step_by(2).flat_map(str::chars);
    outside_quotes.take_while(|&c| c != '#').find_map(|c| match c {
        '`' => Some("backticks belong to the page that this was copied from: remove them"),
        '“' | '”' | '„' | '‘' | '’' => {
            Some("these quotes are curly: type straight ones, like \"")
        }
        _ if c == '\u{200b}' || c.is_whitespace() && !c.is_ascii() => {
            Some("there is a no-break or invisible space here: type the line again")
        }
        _ => None,
    })
}

/// serde gives the valid words only inside its message, each between backticks.
fn reword(message: &str) -> String {
    let mut words = message.split('`').skip(1).step_by(2);
    let kind = match message.split(" `").next() {
        Some("unknown field") => "key",
        Some("unknown variant") => "value",
        Some("missing field") => {
            return format!("the key \"{}\" is missing: add it", words.next().unwrap_or_default());
        }
        _ if is_quoted_by_mistake(message) => {
            return "this value is a number, or true or false: remove its quotes".into();
        }
        _ => return message.trim().replace('\n', ": "),
    };
    let found = words.next().unwrap_or_default();
    format!("unknown {kind} \"{found}\": {}", suggestion(found, words))
}

fn is_quoted_by_mistake(message: &str) -> bool {
    let expected = message.trim().rsplit(", expected ").next().unwrap_or_default();
    message.starts_with("invalid type: string")
        && ["u8", "u16", "u32", "u64", "usize", "f64", "a boolean"].contains(&expected)
}

/// What to write in place of `found`.
pub(crate) fn suggestion<'a>(found: &str, valid: impl Iterator<Item = &'a str>) -> String {
    // No valid word is longer, and the comparison is quadratic.
    let found = found.chars().take(64).collect::<String>().to_lowercase();
    let likeness = |word: &str| {
        strsim::jaro_winkler(&found, word) + strsim::normalized_damerau_levenshtein(&found, word)
    };
    match valid.max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) => format!("the nearest valid one is \"{nearest}\""),
        None => "remove it".into(),
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Scenario {
        name: toml::Spanned<String>,
        #[serde(rename = "engine")]
        _engine: Option<Engine>,
        #[serde(rename = "count")]
        _count: Option<u32>,
    }

    #[derive(Debug, Deserialize)]
    #[serde(rename_all = "lowercase")]
    enum Engine {
        Sim,
        Netns,
    }

    fn message(text: &str) -> String {
        TomlFile::from_text("a.toml", text).parse::<Scenario>().unwrap_err().to_string()
    }

    #[test]
    fn a_misspelt_word_gets_its_line_and_the_nearest_valid_one() {
        assert_eq!(
            message("name = 'a'\n\nengin = 'sim'"),
            "a.toml, line 3: unknown key \"engin\": the nearest valid one is \"engine\""
        );
        assert!(message("name = 'a'\nengine = 'nets'").ends_with("one is \"netns\""));
        assert!(message("\nname = film").starts_with("a.toml, line 2: "));
        assert!(message("").ends_with("the key \"name\" is missing: add it"));
    }

    #[test]
    fn what_pasting_does_to_a_line_is_named() {
        for (text, cause) in [
            ("```toml\nname = 'a'", "backticks"),
            ("name\u{a0}= 'a'", "no-break"),
            ("name = “a”", "curly"),
            ("count = '2'", "remove its quotes"),
            ("name = '“a”' b # `c`", "expected"),
        ] {
            assert!(message(text).contains(cause), "{}", message(text));
        }
    }

    #[test]
    fn a_fault_found_after_parsing_gets_its_line() {
        let file = TomlFile::from_text("a.toml", "\nname = 'a'");
        let span = file.parse::<Scenario>().unwrap().name.span();
        assert_eq!(file.error_at(span, "too short").to_string(), "a.toml, line 2: too short");
    }
}
