//! A listing as a file, so that a tree can be served later without listing it again.
//!
//! Each line is JSON: a header, and then one for each file. URLs are left out, since they may be
//! signed, so a listing that is read back cannot be fetched from.

use std::io::{self, BufRead, Write};

use serde::{Deserialize, Serialize};

use super::listing::{Entry, Listing, ListingBuilder, Selection};
use crate::Digest;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Header {
    version: u32,
    revision: Option<String>,
}

impl Listing {
    /// Writes it for [`Listing::read`].
    pub fn write(&self, mut to: impl Write) -> io::Result<()> {
        let header = Header { version: VERSION, revision: self.revision().map(Into::into) };
        writeln!(to, "{}", serde_json::to_string(&header)?)?;
        self.entries().iter().try_for_each(|Entry { path, bytes, version, digest, .. }| {
            writeln!(to, "{}", serde_json::to_string(&(path, bytes, version, digest))?)
        })
    }

    /// Reads what [`Listing::write`] wrote, with every check that a source's listing gets.
    pub fn read(from: impl BufRead) -> io::Result<Self> {
        let (mut lines, all) = (from.lines(), Selection::default());
        let header: Header = serde_json::from_str(&lines.next().transpose()?.unwrap_or_default())?;
        if header.version != VERSION {
            return Err(io::Error::other(format!("it has format version {}", header.version)));
        }
        let mut listing = ListingBuilder::new(&all).map_err(io::Error::other)?;
        for line in lines {
            let (path, bytes, version, digest): (String, u64, String, Option<Box<Digest>>) =
                serde_json::from_str(&line?)?;
            if let Some(path) = listing.admit(&path).map_err(io::Error::other)? {
                let entry = Entry { digest, ..Entry::new(path, bytes, &version) };
                listing.push(entry).map_err(io::Error::other)?;
            }
        }
        listing.finish(header.revision).map_err(io::Error::other)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const FIXTURE: &str = include_str!("../../../tests/fixtures/listing-v1.jsonl");

    fn rewritten(text: &[u8]) -> io::Result<Vec<u8>> {
        let mut written = Vec::new();
        Listing::read(text)?.write(&mut written).map(|()| written)
    }

    #[test]
    fn the_first_format_is_still_read_and_written() {
        assert_eq!(rewritten(FIXTURE.as_bytes()).unwrap(), FIXTURE.as_bytes());
        assert!(rewritten(FIXTURE.replace("b/c", "../c").as_bytes()).is_err());
    }

    proptest! {
        #[test]
        fn what_is_read_of_a_damaged_file_is_a_listing(at: prop::sample::Index, byte: u8) {
            let mut text = FIXTURE.as_bytes().to_vec();
            text[at.index(FIXTURE.len())] = byte;
            if let Ok(written) = rewritten(&text) {
                prop_assert_eq!(rewritten(&written).unwrap(), written);
            }
        }
    }
}
