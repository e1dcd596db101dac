//! Keys as text, in files, and as signers.

use std::fs;

use bucketline_net::{KeyError, PublicKey, SecretKey, Signature};

use crate::support::key;

#[test]
fn a_key_file_is_private_and_never_replaced() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("peer.key");
    let key = SecretKey::generate();
    key.save(&path).unwrap();
    assert!(matches!(SecretKey::generate().save(&path), Err(KeyError::Exists { .. })));
    assert_eq!(SecretKey::load(&path).unwrap().public(), key.public());
    #[cfg(unix)]
    {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_key_file_may_be_saved_by_any_editor() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("peer.key");
    let text = format!("\u{feff}{} \r\n\r\n", key(0).to_secret_text());
    let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        fs::write(&path, bytes).unwrap();
        assert_eq!(SecretKey::load(&path).unwrap().public(), key(0).public());
    }
}

#[test]
fn the_wrong_kind_of_key_is_refused_without_repeating_it() {
    let secret = key(0).to_secret_text();
    assert!(matches!(secret.parse::<PublicKey>(), Err(KeyError::SecretForPublic)));
    let public = key(0).public().to_string();
    assert!(matches!(public.parse::<SecretKey>(), Err(KeyError::PublicForSecret)));
    assert_eq!(public.parse::<PublicKey>().unwrap(), key(0).public());
    let error = secret[..secret.len() - 1].parse::<SecretKey>().unwrap_err();
    assert!(!format!("{error} {error:?} {:?}", key(0)).contains("01010101"));
}

#[test]
fn a_signature_holds_for_one_key_context_and_message() {
    let signature: Signature = key(0).sign("ab", b"c").to_string().parse().unwrap();
    assert!(key(0).public().verify("ab", b"c", &signature));
    assert!(!key(1).public().verify("ab", b"c", &signature));
    assert!(!key(0).public().verify("ab", b"d", &signature));
    assert!(!key(0).public().verify("a", b"bc", &signature));
}

#[test]
fn the_first_key_format_is_still_read() {
    let key = SecretKey::load(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/key-v1.txt"));
    let public = "ed25519:8a88e3dd7409f195fd52db2d3cba5d72ca6709bf1d94121bf3748801b40f6f5c";
    assert_eq!(key.unwrap().public(), public.parse().unwrap());
}
