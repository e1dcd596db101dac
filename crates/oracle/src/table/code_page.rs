//! Tells a table's legacy code page from the key list.
//!
//! A key decoded in the wrong code page would quietly become a missing cell. So a code page is
//! accepted only if it leaves no room for that: it matches every non-ASCII key of the table, or
//! every one of the list, and no other code page matches as many in a different way.

use super::key_lookup::{code_pages, locate, respell};
use super::layout::Layout;
use crate::KeyList;
use crate::text::{Encoding, Text, TextError};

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
    for encoding in code_pages() {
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
