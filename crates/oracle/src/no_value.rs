//! What people and programs write where they have no number.

/// What spreadsheets, data frames, databases and statistics offices write for "no value".
const MARKERS: [&str; 16] = [
    "n/a", "#n/a", "na", "n.a.", "n.a", "<na>", "nan", "nd", "n/d", "n.d.", "k.a.", "none", "null",
    "nil", "\\n", ":",
];

/// Whether a trimmed field says that there is no value: it is empty, dashes or dots, or a marker.
pub(crate) fn is_missing(field: &str) -> bool {
    field.chars().all(|c| matches!(c, '-' | '–' | '—' | '.' | '…'))
        || MARKERS.iter().any(|marker| marker.eq_ignore_ascii_case(field))
}

/// Whether a trimmed field is what a failed formula leaves, such as `#DIV/0!`, `Err:502` or `inf`.
///
/// Spreadsheets translate their errors, but all start with `#` and go on with no digit.
pub(crate) fn is_formula_error(field: &str) -> bool {
    let unsigned = field.trim_start_matches(['-', '+']);
    field.strip_prefix('#').is_some_and(|rest| rest.starts_with(|c: char| !c.is_ascii_digit()))
        || field.strip_prefix("Err:").is_some_and(|code| code.parse::<u16>().is_ok())
        || ["inf", "infinity", "∞"].iter().any(|word| word.eq_ignore_ascii_case(unsigned))
}
