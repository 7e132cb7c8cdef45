//! JSON whose faults can be given a line, even those found after parsing.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::path::PathBuf;

use serde::{Deserialize, Deserializer, de};
use tributary_daemon::text::FileError;

/// JSON text, and what errors should call it.
pub(crate) struct Document {
    pub(crate) name: PathBuf,
    pub(crate) text: String,
}

/// A string that points into its document, unless it has escapes.
#[derive(Deserialize)]
#[serde(transparent)]
pub(super) struct Word<'a>(#[serde(borrow)] pub(super) Cow<'a, str>);

/// An object's members, in order and with any repeats.
pub(super) struct Members<'a, T>(pub(super) Vec<(Word<'a>, T)>);

impl Document {
    pub(super) fn parse<'a, T: Deserialize<'a>>(&'a self, what: &str) -> Result<T, FileError> {
        serde_json::from_str(&self.text).map_err(|error| {
            let message = error.to_string();
            let message = message.rsplit_once(" at line ").map_or(&*message, |parts| parts.0);
            let cause = format!("this is not an ALTO {what} ({message:.200}): check its source");
            FileError { path: self.name.clone(), line: Some(error.line().max(1)), cause }
        })
    }

    pub(super) fn error(&self, at: Option<&Word>, cause: impl Into<String>) -> FileError {
        let offset =
            at.and_then(|word| word.0.as_ptr().addr().checked_sub(self.text.as_ptr().addr()));
        let before = offset.and_then(|offset| self.text.get(..offset));
        let line = before.map(|before| 1 + before.matches('\n').count());
        FileError { path: self.name.clone(), line, cause: cause.into() }
    }
}

impl<'de: 'a, 'a, T: Deserialize<'de>> Deserialize<'de> for Members<'a, T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Visitor<'a, T>(PhantomData<Members<'a, T>>);

        impl<'de: 'a, 'a, T: Deserialize<'de>> de::Visitor<'de> for Visitor<'a, T> {
            type Value = Members<'a, T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let members = std::iter::from_fn(|| map.next_entry().transpose());
                members.collect::<Result<_, _>>().map(Members)
            }
        }
        from.deserialize_map(Visitor(PhantomData))
    }
}
