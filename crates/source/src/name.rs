//! Names of objects.
//!
//! A name is checked when it is parsed or decoded, so every value is a relative path that only
//! descends. What the text cannot rule out, a symbolic link on the way, [`ObjectName::under`] does.

use std::path::{Path, PathBuf};
use std::{fmt, io, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::ParseError;

/// S3's limit on a key.
const MAX_BYTES: usize = 1024;

/// The usual file systems' limit on one part of a path.
const MAX_PART_BYTES: usize = 255;

/// The name of an object under a directory or a base URL, such as `models/small.bin`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ObjectName(String);

impl ObjectName {
    /// The name as it was written.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The parts between its slashes.
    #[doc(hidden)]
    pub fn parts(&self) -> impl Iterator<Item = &str> {
        self.0.split('/')
    }

    /// Its path under `dir`, with symbolic links resolved. The object need not exist yet.
    ///
    /// Fails with [`io::ErrorKind::PermissionDenied`] if a link leads out of `dir` or nowhere.
    #[doc(hidden)]
    pub fn under(&self, dir: &Path) -> io::Result<PathBuf> {
        let root = dir.canonicalize()?;
        let mut path = root.clone();
        for part in self.parts() {
            path.push(part);
            if path.is_symlink() {
                let inside = path.canonicalize().ok().filter(|real| real.starts_with(&root));
                path = inside.ok_or_else(|| {
                    let why = "a symbolic link on its path leads to nothing inside the directory";
                    io::Error::new(io::ErrorKind::PermissionDenied, why)
                })?;
            }
        }
        Ok(path)
    }
}

pub(crate) fn flaw(text: &str) -> Option<&'static str> {
    let any_part = |test: fn(&str) -> bool| text.split('/').any(test);
    Some(if text.is_empty() {
        "it is empty"
    } else if text.len() > MAX_BYTES {
        "it is longer than 1024 bytes"
    } else if text.contains(|letter: char| letter.is_control() || letter == '\\') {
        "it holds a backslash or a control character"
    } else if any_part(str::is_empty) {
        "it starts or ends with a slash, or has two in a row"
    } else if any_part(|part| part == "." || part.starts_with("..")) {
        // Some web servers read `..;` and `.. ` as `..`.
        "no part of it may be `.` or start with `..`"
    } else if any_part(|part| part.len() > MAX_PART_BYTES) {
        "a part of it is longer than 255 bytes"
    } else {
        return None;
    })
}

impl FromStr for ObjectName {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let Some(flaw) = flaw(text) else { return Ok(Self(text.into())) };
        let start: String = text.chars().take(80).collect();
        Err(ParseError(format!(
            "bad object name {start:?}: {flaw}; use a relative path such as models/small.bin"
        )))
    }
}

impl TryFrom<String> for ObjectName {
    type Error = ParseError;

    fn try_from(text: String) -> Result<Self, ParseError> {
        text.parse()
    }
}

impl From<ObjectName> for String {
    fn from(name: ObjectName) -> Self {
        name.0
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Component;

    use bucketline_protocol::codec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn names_are_relative_paths_that_only_descend() {
        for good in ["a", "a/b.c", ".hidden", "a..b/c..", "é 名/%2e%2e"] {
            assert_eq!(good.parse::<ObjectName>().unwrap().as_str(), good);
        }
        let (long_part, long) = ("x".repeat(256), "x/".repeat(512) + "x");
        let bad =
            ["", "/a", "a/", "a//b", "..", "../x", "a/../b", "./a", "..;/x", "a\\b", "a\0", "a\n"];
        for bad in bad.into_iter().chain([&*long_part, &long]) {
            assert!(bad.parse::<ObjectName>().is_err(), "{bad:?}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn no_name_climbs_whether_typed_or_decoded(text in r"(a|é|\.|\.\.|/|/|\\| ){0,6}") {
            let typed = text.parse::<ObjectName>().ok();
            prop_assert_eq!(&codec::decode(&codec::encode(&text)).ok(), &typed);
            if let Some(name) = typed {
                let normal = |part| matches!(part, Component::Normal(_));
                let descents = Path::new(&text).components().filter(|&part| normal(part)).count();
                prop_assert_eq!(descents, name.parts().count());
            }
        }
    }
}
