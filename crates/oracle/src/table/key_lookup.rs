//! Finds a table's field in the key list, also when the table's code page is unknown.

use std::borrow::Cow;

use encoding_rs as known;

use crate::KeyList;
use crate::rows::trim;
use crate::text::Encoding;

/// A key's position, also behind the apostrophe that keeps it text in a spreadsheet.
pub(super) fn locate(keys: &KeyList, key: &str) -> Option<usize> {
    let unescaped = trim(key).strip_prefix('\'').and_then(|key| keys.position(key));
    keys.position(key).or(unescaped)
}

/// What Windows and old Macs save "plain text" in, likeliest first.
pub(super) fn code_pages() -> impl Iterator<Item = Encoding> {
    [
        known::WINDOWS_1252,
        known::WINDOWS_1250,
        known::WINDOWS_1251,
        known::WINDOWS_1253,
        known::WINDOWS_1254,
        known::WINDOWS_1255,
        known::WINDOWS_1256,
        known::WINDOWS_1257,
        known::WINDOWS_1258,
        known::WINDOWS_874,
        known::SHIFT_JIS,
        known::GBK,
        known::EUC_KR,
        known::BIG5,
        known::MACINTOSH,
        // For a UTF-8 file with a stray byte outside its keys.
        known::UTF_8,
    ]
    .into_iter()
    .map(Encoding::standard)
}

/// Whether a field of a guessed text is a listed key in some code page.
pub(super) fn is_key_in_some_code_page(keys: &KeyList, field: &str) -> bool {
    !field.is_ascii()
        && code_pages().any(|encoding| locate(keys, &respell(field, Some(encoding))).is_some())
}

/// What a field of a guessed text spells in `encoding`: nothing, if it is invalid there.
pub(super) fn respell(field: &str, encoding: Option<Encoding>) -> Cow<'_, str> {
    match encoding {
        Some(encoding) if !field.is_ascii() => {
            // The guess, Windows-1252, gives every byte a character, so it can be undone.
            let (bytes, ..) = known::WINDOWS_1252.encode(field);
            encoding.decode(&bytes).unwrap_or_default().into()
        }
        _ => field.into(),
    }
}
