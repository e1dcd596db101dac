//! A list of files that the user wrote, or that `sha256sum` did.
//!
//! A line is a path or a URL, with or without a digest before or after it; or a line of
//! `sha256sum --tag`; or a JSON object. No error repeats a URL, which may be signed.

use percent_encoding::percent_decode_str;
use serde::Deserialize;

use crate::{Algorithm, Digest, ParseError, Provenance, SourceUrl};

/// A word of this many hexadecimal digits is taken for a digest, so that a mistyped one is noticed.
const MIN_DIGEST_DIGITS: usize = 32;

/// The files that a manifest names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest(pub(crate) Vec<ManifestLine>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ManifestLine {
    /// Not yet checked: the listing does that, unless the filter leaves it out.
    pub(crate) path: String,
    pub(crate) url: Option<Box<SourceUrl>>,
    pub(crate) bytes: Option<u64>,
    pub(crate) digest: Option<Box<Digest>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    path: Option<String>,
    url: Option<String>,
    size: Option<u64>,
    sha256: Option<String>,
}

impl Manifest {
    /// Reads a manifest in UTF-8, or in UTF-16 with a byte order mark.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let (text, _, is_malformed) = encoding_rs::UTF_8.decode(bytes);
        if is_malformed || text.contains('\0') {
            return Err(ParseError("it is not text in UTF-8; save it as that".into()));
        }
        let mut lines = Vec::new();
        for (index, line) in text.replace("\r\n", "\n").split(['\n', '\r']).enumerate() {
            let line = line.trim();
            if !line.is_empty() && !line.starts_with('#') {
                let bad = |why| ParseError(format!("line {}: {why}", index + 1));
                lines.push(fields(line).and_then(resolve).map_err(bad)?);
            }
        }
        if lines.is_empty() {
            return Err(ParseError("it names no file".into()));
        }
        Ok(Self(lines))
    }
}

fn fields(line: &str) -> Result<Fields, String> {
    if line.starts_with('{') {
        // The parser's own message could quote a URL.
        return serde_json::from_str(line).map_err(|error| {
            format!(
                "bad JSON at column {}; write one object a line, with the text fields path, url \
                 and sha256 and the number size, each optional",
                error.column()
            )
        });
    }
    let tagged = || {
        let (tag, rest) = line.split_once('(')?;
        let (name, digest) = rest.rsplit_once(") = ").or_else(|| rest.rsplit_once(")= "))?;
        Some((tag.trim(), name, digest)).filter(|_| is_digest(digest))
    };
    let leading = || line.split_once([' ', '\t']).filter(|(word, _)| is_digest(word));
    let trailing = || line.rsplit_once([' ', '\t']).filter(|(_, word)| is_digest(word));
    let (name, digest) = if let Some((digest, name)) = leading() {
        (name.strip_prefix('*').unwrap_or(name), Some(digest))
    } else if let Some((tag, name, digest)) = tagged() {
        if !["SHA256", "SHA2-256", "SHA512", "SHA2-512"].contains(&tag) {
            return Err(format!(
                "{tag:.20?} is not SHA256 or SHA512; make the list with sha256sum"
            ));
        }
        (name, Some(digest))
    } else if let Some((name, digest)) = trailing() {
        (name, Some(digest))
    } else {
        (line, None)
    };
    let (name, sha256) = (Some(name.trim().to_owned()), digest.map(Into::into));
    let (url, path) = if line.contains("://") { (name, None) } else { (None, name) };
    Ok(Fields { path, url, size: None, sha256 })
}

fn digits(word: &str) -> &str {
    ["sha256:", "sha256=", "sha512:"].iter().find_map(|it| word.strip_prefix(it)).unwrap_or(word)
}

fn is_digest(word: &str) -> bool {
    let digits = digits(word);
    digits.len() >= MIN_DIGEST_DIGITS && digits.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn resolve(Fields { path, url, size, sha256 }: Fields) -> Result<ManifestLine, String> {
    let digest = sha256.map(|word| {
        let digits = digits(&word);
        let read = |algorithm| Digest::from_hex(algorithm, digits, Provenance::User).map(Box::new);
        read(Algorithm::Sha256).or_else(|| read(Algorithm::Sha512)).ok_or_else(|| {
            format!(
                "a digest of {} characters is not a SHA-256, which has 64 hexadecimal digits; \
                 make the list with sha256sum",
                digits.len()
            )
        })
    });
    let url = url.map(|url| match url.parse::<SourceUrl>() {
        Ok(_) if url.contains(char::is_whitespace) => Err("a URL may not hold a space".into()),
        Ok(url) => Ok(Box::new(url)),
        Err(_) => {
            Err("a URL must be a whole http:// or https:// one; for a bucket or a hub, list \
                       paths and give it as the source"
                .to_owned())
        }
    });
    let (digest, url) = (digest.transpose()?, url.transpose()?);
    let path = match (path, &url) {
        (Some(path), _) => path.strip_prefix("./").unwrap_or(&path).into(),
        (None, Some(url)) => file_name(url).ok_or("the URL does not end in a file's name")?,
        (None, None) => return Err("it has neither a path nor a url".into()),
    };
    Ok(ManifestLine { path, url, bytes: size, digest })
}

fn file_name(url: &SourceUrl) -> Option<String> {
    let shown = url.to_string();
    let name = percent_decode_str(shown.rsplit('/').next()?).decode_utf8().ok()?;
    Some(name.into_owned()).filter(|name| !name.is_empty())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HEX: &str = "5891b5b522d5df086d0ff0b110fbd9d21bb4fc7163af34d08286a2e846f6be03";

    fn only(text: &str) -> Result<ManifestLine, ParseError> {
        Manifest::parse(text.replace("HEX", HEX).as_bytes()).map(|mut it| it.0.pop().unwrap())
    }

    #[test]
    fn every_form_gives_the_same_file() {
        for form in [
            "HEX  ./d/a b",
            "HEX *d/a b",
            "HEX\td/a b ",
            "\u{feff}# made today\r\n\r\nHEX  d/a b\r\n",
            "SHA256 (d/a b) = HEX",
            "SHA2-256(d/a b)= HEX",
            "d/a b  sha256:HEX",
            r#"{"path": "d/a b", "sha256": "HEX"}"#,
        ] {
            let line = only(form).unwrap();
            assert_eq!(
                (&*line.path, &*hex::encode(line.digest.unwrap().as_bytes())),
                ("d/a b", HEX)
            );
        }
        let wide = format!("\u{feff}{}  é\r\n", HEX.to_uppercase());
        let wide: Vec<_> = wide.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(Manifest::parse(&wide).unwrap().0, [only("HEX  é").unwrap()]);
        assert_eq!(only("HEX").unwrap().path, HEX);
    }

    #[test]
    fn a_url_is_saved_under_its_last_name_unless_it_is_given_one() {
        let line = only("https://host.example/x/a%20b.bin?sig=1 HEX").unwrap();
        assert_eq!((&*line.path, line.digest.is_some()), ("a b.bin", true));
        assert_eq!(line.url.unwrap().expose(), "https://host.example/x/a%20b.bin?sig=1");
        let line = only(r#"{"url": "http://host.example/7", "path": "d/e", "size": 5}"#).unwrap();
        assert_eq!((&*line.path, line.bytes), ("d/e", Some(5)));
    }

    #[test]
    fn mistakes_are_refused_with_their_line_and_no_secret() {
        for (text, why) in [
            ("a\nHEX0  b", "line 2: a digest of 65 characters"),
            ("d41d8cd98f00b204e9800998ecf8427e  b", "a digest of 32 characters"),
            ("BLAKE2b (b) = HEX", "is not SHA256"),
            ("s3://bucket/secret", "list paths"),
            ("https://host.example/?secret", "does not end in a file's name"),
            ("https://host.example/a?secret b", "may not hold a space"),
            (r#"{"size": "https://host.example/?secret"}"#, "bad JSON"),
            (r#"{"path": "a", "sha-256": "HEX"}"#, "bad JSON"),
            ("# nothing", "names no file"),
        ] {
            let error = only(text).unwrap_err().to_string();
            assert!(error.contains(why) && !error.contains("secret"), "{error}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn what_sha256sum_writes_reads_back(name in r"[a-zé*#{(][a-zé0-9 =()*#./-]{0,20}[a-z)]") {
            for line in [format!("HEX  {name}"), format!("HEX *{name}"), format!("SHA256 ({name}) = HEX")] {
                let line = only(&line).unwrap();
                prop_assert_eq!((&line.path, line.digest.is_some()), (&name, true));
            }
        }
    }
}
