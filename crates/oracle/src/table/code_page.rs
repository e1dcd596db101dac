//! Tells a table's legacy code page from the key list.
//!
//! A key decoded in the wrong code page would quietly become a missing cell. So a code page is
//! accepted only if it leaves no room for that: it matches every non-ASCII key of the table, or
//! every one of the list, and no other code page matches as many in a different way.

use std::borrow::Cow;

use encoding_rs as known;

use super::layout::Layout;
use super::locate;
use crate::KeyList;
use crate::text::{Encoding, Text, TextError};

/// What Windows and old Macs save "plain text" in, likeliest first.
fn candidates() -> impl Iterator<Item = Encoding> {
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

/// The code page of the table's keys, if it is unknown and matters.
pub(super) fn infer(
    text: &Text,
    layout: &Layout,
    keys: &KeyList,
) -> Result<Option<Encoding>, TextError> {
    if !text.is_guess() {
        return Ok(None);
    }
    let doubtful: Vec<_> = layout.rows().filter(|row| !layout.key(row).is_ascii()).collect();
    let match_all = |encoding| -> Vec<_> {
        doubtful.iter().map(|row| locate(keys, &respell(layout.key(row), Some(encoding)))).collect()
    };
    let hits = |positions: &[Option<usize>]| positions.iter().flatten().count();

    let (mut chosen, mut best, mut contested) = (None, vec![None; doubtful.len()], None);
    for encoding in candidates() {
        let positions = match_all(encoding);
        if hits(&positions) > hits(&best) {
            (chosen, best, contested) = (Some(encoding), positions, None);
        } else if hits(&positions) == hits(&best) {
            contested = contested.or(best.iter().zip(&positions).position(|(a, b)| a != b));
        }
    }

    let mut unmatched: Vec<_> = keys.iter().map(|key| !key.is_ascii()).collect();
    for &position in best.iter().flatten() {
        unmatched[position] = false;
    }
    let maybe_lost = best.iter().position(Option::is_none).filter(|_| unmatched.contains(&true));
    if let Some(row) = contested.or(maybe_lost).map(|at| &doubtful[at]) {
        text.confirm(row.line, layout.key(row))?;
    }
    Ok(chosen)
}

/// Whether a field of a guessed text is a listed key in some code page.
pub(super) fn could_be(keys: &KeyList, field: &str) -> bool {
    !field.is_ascii()
        && candidates().any(|encoding| locate(keys, &respell(field, Some(encoding))).is_some())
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
