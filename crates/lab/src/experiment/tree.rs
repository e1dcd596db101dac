//! Compares outputs with an input that is a directory.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use anyhow::Context;
use bucketline_source::tree::{Filter, STATE_DIR};

use crate::outcome::{self, Found};

/// The size of the wanted files under `input` in bits, and what is at each of `outputs`.
///
/// Offsets run through the files in order of path. An output that is not marked complete may lack
/// files, but those that it has must be right.
pub(super) fn compare(
    input: &Path,
    filter: &Filter,
    outputs: &[PathBuf],
) -> anyhow::Result<(u64, Vec<Found>)> {
    let is_marked = |output: &PathBuf| output.join(STATE_DIR).join("complete").exists();
    let start = |output| if is_marked(output) { Found::Exact } else { Found::Nothing };
    let mut found: Vec<_> = outputs.iter().map(start).collect();
    let (mut files, mut offset) = (files_under(input)?, 0);
    files.retain(|name, _| filter.wants(&name.to_string_lossy()));
    for (name, bytes) in &files {
        let path = input.join(name);
        let file = File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let copies: Vec<_> = outputs.iter().map(|output| output.join(name)).collect();
        for (so_far, copy) in found.iter_mut().zip(outcome::compare(file, &copies)?) {
            *so_far = match (*so_far, copy) {
                (Found::Exact | Found::Nothing, Found::Wrong { byte }) => {
                    Found::Wrong { byte: offset + byte }
                }
                (Found::Exact, Found::Nothing) => Found::Wrong { byte: offset },
                (so_far, _) => so_far,
            };
        }
        offset += bytes;
    }
    for (so_far, output) in found.iter_mut().zip(outputs) {
        if *so_far == Found::Exact && files_under(output)?.len() != files.len() {
            *so_far = Found::Wrong { byte: offset };
        }
    }
    Ok((8 * offset, found))
}

/// The length of each regular file, by its path under `root`.
fn files_under(root: &Path) -> anyhow::Result<BTreeMap<PathBuf, u64>> {
    let (mut files, mut waiting) = (BTreeMap::new(), vec![PathBuf::new()]);
    while let Some(dir) = waiting.pop() {
        let mut read = || -> io::Result<()> {
            for entry in fs::read_dir(root.join(&dir))? {
                let entry = entry?;
                let (name, metadata) = (dir.join(entry.file_name()), entry.metadata()?);
                if metadata.is_file() {
                    files.insert(name, metadata.len());
                } else if metadata.is_dir() && name != Path::new(STATE_DIR) {
                    waiting.push(name);
                }
            }
            Ok(())
        };
        read().with_context(|| format!("cannot read {}", root.join(&dir).display()))?;
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_missing_or_extra_file_is_found() {
        const MARK: (&str, &str) = (".bucketline/complete", "");
        let dir = tempfile::tempdir().unwrap();
        let make = |(index, files): (usize, &[(&str, &str)])| {
            let root = dir.path().join(index.to_string());
            for (name, content) in files {
                fs::create_dir_all(root.join(name).parent().unwrap()).unwrap();
                fs::write(root.join(name), content).unwrap();
            }
            root
        };
        let (a, b) = (("a", "one"), ("d/b", "two"));
        let trees: [&[_]; 7] = [
            &[a, b],
            &[a, b, MARK],
            &[a],
            &[a, MARK],
            &[("d/b", "tWo")],
            &[a, b, ("c", ""), MARK],
            &[],
        ];
        let roots: Vec<_> = trees.into_iter().enumerate().map(make).collect();
        let wrong = |byte| Found::Wrong { byte };
        let found =
            vec![Found::Exact, Found::Nothing, wrong(3), wrong(4), wrong(6), Found::Nothing];
        assert_eq!(compare(&roots[0], &Filter::default(), &roots[1..]).unwrap(), (48, found));
    }
}
