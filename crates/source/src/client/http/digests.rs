//! The digests that an origin states, as far as they are of the whole object and collision-resistant.
//!
//! These are left alone on purpose: `Content-Digest` and `Content-MD5`, which cover only the range
//! sent; any `ETag`, even one of 64 hex digits; and every MD5, SHA-1 and CRC.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use http::{HeaderMap, StatusCode, header};

use super::headers::{number, text};
use crate::{Algorithm, Digest, Provenance};

/// More than any origin sends, on all the hops of a redirect together.
const MAX_DIGESTS: usize = 16;

/// The digests in a response and in the redirects that led to it.
#[derive(Clone, Debug, Default)]
pub(super) struct Stated {
    digests: Vec<Digest>,
    /// `X-Linked-Size`.
    linked_bytes: Option<u64>,
}

impl Stated {
    /// Adds what one more response says.
    pub(super) fn add(&mut self, status: StatusCode, headers: &HeaderMap) {
        let get = |name: &'static str| Some((text(headers, name)?, Provenance::Header(name)));
        let mut found = Vec::new();
        // On a redirect, these two would describe the redirect's own body.
        for name in ["Repr-Digest", "Digest"].into_iter().filter(|_| status.is_success()) {
            let Some((field, from)) = get(name) else { continue };
            found.extend(field.split(',').map(|item| {
                let (name, value) = item.split(';').next()?.split_once('=')?;
                from_base64(algorithm(name)?, value.trim().trim_matches(':'), from)
            }));
        }
        // Hugging Face gives a size only for files in large-file storage. For others the tag is a
        // git blob id, which may have 64 digits too.
        if let Some(bytes) = text(headers, "x-linked-size").as_deref().and_then(number) {
            self.linked_bytes = Some(bytes);
            found.push(get("X-Linked-Etag").and_then(|(tag, from)| {
                Digest::from_hex(Algorithm::Sha256, tag.trim_matches('"'), from)
            }));
        }
        found.push(get("Docker-Content-Digest").and_then(|(value, from)| {
            let (name, digits) = value.split_once(':')?;
            Digest::from_hex(algorithm(name)?, digits, from)
        }));
        found.push(
            get("X-Checksum-Sha256")
                .and_then(|(digits, from)| Digest::from_hex(Algorithm::Sha256, &digits, from)),
        );
        if covers_whole_s3_object(status, headers) {
            found.push(
                get("x-amz-checksum-sha256")
                    .and_then(|(value, from)| from_base64(Algorithm::Sha256, &value, from)),
            );
        }
        self.digests.extend(found.into_iter().flatten());
        self.digests.truncate(MAX_DIGESTS);
    }

    /// The digest to trust for an object of `bytes`. There is none if the headers disagree.
    pub(super) fn trusted(&self, bytes: u64) -> Option<Digest> {
        let is_sound = self.linked_bytes.is_none_or(|linked| linked == bytes)
            && !self.digests.iter().any(|digest| self.contradicts(digest));
        // SHA-256 comes first, since that is what other peers' users will have given.
        let preferred = self.digests.iter().min_by_key(|it| it.algorithm() != Algorithm::Sha256);
        preferred.copied().filter(|_| is_sound)
    }

    pub(super) fn linked_bytes(&self) -> Option<u64> {
        self.linked_bytes
    }

    pub(super) fn repeats(&self, digest: &Digest) -> bool {
        self.digests.iter().any(|stated| stated.matches(digest))
    }

    pub(super) fn contradicts(&self, digest: &Digest) -> bool {
        self.digests.iter().any(|stated| stated.contradicts(digest))
    }
}

/// Whether S3 might give a SHA-256 of this object if asked: it gives none with a range.
pub(super) fn may_have_s3_checksum(headers: &HeaderMap) -> bool {
    headers.contains_key("x-amz-request-id") && !is_multipart(headers)
}

/// The SHA-256 of an upload in parts is a hash of the parts' hashes, and does not always say so. One
/// that comes with a range may be that of a part.
fn covers_whole_s3_object(status: StatusCode, headers: &HeaderMap) -> bool {
    match text(headers, "x-amz-checksum-type") {
        Some(kind) => status.is_success() && kind.eq_ignore_ascii_case("FULL_OBJECT"),
        None => {
            status == StatusCode::OK && headers.contains_key(header::ETAG) && !is_multipart(headers)
        }
    }
}

fn is_multipart(headers: &HeaderMap) -> bool {
    let etag = text(headers, header::ETAG).unwrap_or_default();
    let parts = etag.trim_matches('"').rsplit_once('-').and_then(|(_, parts)| number(parts));
    parts.is_some() || headers.contains_key("x-amz-mp-parts-count")
}

fn algorithm(name: &str) -> Option<Algorithm> {
    match name.trim().to_lowercase().as_str() {
        "sha-256" | "sha256" => Some(Algorithm::Sha256),
        "sha-512" | "sha512" => Some(Algorithm::Sha512),
        _ => None,
    }
}

fn from_base64(algorithm: Algorithm, text: &str, from: Provenance) -> Option<Digest> {
    let text = text.trim_end_matches('=');
    let bytes = STANDARD_NO_PAD.decode(text).or_else(|_| URL_SAFE_NO_PAD.decode(text)).ok()?;
    Digest::new(algorithm, &bytes, from)
}

#[cfg(test)]
mod tests {
    use base64::engine::general_purpose::STANDARD;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{headers, seeded};

    /// What is trusted for an object of 9 bytes. `HEX` and `B64` stand for one SHA-256.
    fn trusted(responses: &[(u16, &str)]) -> Option<Digest> {
        let mut stated = Stated::default();
        for (status, lines) in responses {
            let lines = lines
                .replace("HEX", &"fb".repeat(32))
                .replace("B64", &STANDARD.encode([0xfb; 32]))
                .replace("B512", &STANDARD.encode([7; 64]));
            stated.add((*status).try_into().unwrap(), &headers(&lines));
        }
        stated.trusted(9)
    }

    #[test]
    fn each_header_of_a_whole_object_is_read() {
        for (name, status, lines) in [
            ("Repr-Digest", 206, "repr-digest: sha-256=:B64:"),
            ("Repr-Digest", 206, "repr-digest: md5=:AAAA:, sha-512=:B512:, sha-256=:B64:;a=b"),
            ("Digest", 206, "digest: MD5=AAAA,SHA-256=B64"),
            ("X-Linked-Etag", 302, "x-linked-etag: \"HEX\"\nx-linked-size: 9"),
            ("Docker-Content-Digest", 307, "docker-content-digest: sha256:HEX"),
            ("X-Checksum-Sha256", 206, "x-checksum-sha256: HEX"),
            ("x-amz-checksum-sha256", 200, "x-amz-checksum-sha256: B64\netag: \"ab\""),
            (
                "x-amz-checksum-sha256",
                200,
                "x-amz-checksum-sha256: B64\nx-amz-checksum-type: FULL_OBJECT",
            ),
        ] {
            let expected = Digest::sha256([0xfb; 32], Provenance::Header(name));
            assert_eq!(trusted(&[(status, lines), (206, "")]), Some(expected), "{lines}");
            let stored = serde_json::to_string(&expected).unwrap();
            assert_eq!(serde_json::from_str::<Digest>(&stored).unwrap(), expected);
        }
        let longer = trusted(&[(206, "repr-digest: sha-512=:B512:")]).unwrap();
        assert_eq!((longer.algorithm(), longer.as_bytes()), (Algorithm::Sha512, &[7; 64][..]));
    }

    #[test]
    fn what_only_looks_like_one_is_not_trusted() {
        let other = format!("x-checksum-sha256: {}", "00".repeat(32));
        for (status, lines) in [
            (206, "content-digest: sha-256=:B64:"),
            (302, "repr-digest: sha-256=:B64:"),
            (206, "repr-digest: sha=:B64:, md5=:B64:, crc32c=:B64:, sha-512=:B64:"),
            (206, "etag: \"HEX\""),
            (302, "x-linked-etag: \"HEX\""),
            (302, "x-linked-etag: W/\"HEX\"\nx-linked-size: 9"),
            (302, "x-linked-etag: \"HEX\"\nx-linked-size: 10"),
            (302, "x-linked-etag: \"0123456789012345678901234567890123456789\"\nx-linked-size: 9"),
            (200, "x-amz-checksum-sha256: B64-3\netag: \"ab\""),
            (200, "x-amz-checksum-sha256: B64\netag: \"ab-3\""),
            (200, "x-amz-checksum-sha256: B64\netag: \"ab\"\nx-amz-checksum-type: COMPOSITE"),
            (206, "x-amz-checksum-sha256: B64\netag: \"ab\""),
            (206, &format!("repr-digest: sha-256=:B64:\n{other}")),
        ] {
            assert_eq!(trusted(&[(status, lines)]), None, "{lines}");
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn no_text_gives_a_digest_that_is_not_in_it(
            name in "repr-digest|digest|docker-content-digest|x-checksum-sha256",
            value in "(sha-256=|sha256:|B64|HEX|[:,;= ]){0,5}",
        ) {
            let found = trusted(&[(200, &format!("{name}: {value}"))]);
            prop_assert!(found.is_none_or(|digest| digest.as_bytes() == [0xfb; 32]));
        }
    }
}
