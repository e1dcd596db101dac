use bucketline_protocol::{BitRange, machine::Store};
use bucketline_source::Provenance;
use bytes::Bytes;

use super::*;

const BYTES: u64 = 4 * STEP_BYTES;
const HALF: u64 = BYTES / 2;

struct Files(Vec<Entry>);

impl Checklist for Files {
    fn len(&self) -> usize {
        self.0.len()
    }

    fn entry(&self, index: usize) -> Entry {
        self.0[index].clone()
    }

    fn mismatch(&self, index: usize, _: &Digest) -> String {
        format!("file {index} is wrong")
    }
}

fn truth(bytes: Range<u64>) -> Vec<u8> {
    bytes.map(|at| (at % 251) as u8).collect()
}

fn bits(bytes: Range<u64>) -> BitRange {
    BitRange::new(8 * bytes.start, 8 * bytes.end)
}

/// A whole, right array. File 0 has its two ends, the last byte first, and file 1 the middle.
fn two_files() -> (FileStore, Verifier) {
    let entry = |bytes: Vec<Range<u64>>| {
        let mut hasher = Hasher::new(Algorithm::Sha256, 0, Provenance::Listing);
        bytes.iter().for_each(|extent| hasher.update(&truth(extent.clone())));
        Entry { digest: hasher.finish(), bytes }
    };
    let files = vec![
        entry(vec![BYTES - 1..BYTES, 0..HALF]),
        entry(vec![HALF..HALF + 9, HALF + 9..BYTES - 1]),
    ];
    let proof = Proof { digest: files[0].digest, checklist: Arc::new(Files(files)) };
    let mut store = FileStore::temporary(std::env::temp_dir(), 8 * BYTES).unwrap();
    store.write(bits(0..BYTES), &truth(0..BYTES));
    (store, Verifier::new(&proof, 8 * BYTES))
}

fn look_ahead(verifier: &Verifier, store: &FileStore, known: &[Range<u64>]) {
    let known = known.iter().cloned().map(bits).collect();
    lock(&verifier.hashing).since(store.replacements()).look_ahead(&store.overlay(&[]), &known);
}

fn own() -> Check {
    Check { proved: Runs::default(), overlay: Vec::new() }
}

#[tokio::test]
async fn only_the_files_that_match_are_proved_and_an_overlay_can_mend_one() {
    let (mut store, mut verifier) = two_files();
    let damaged = BitRange::new(8 * (HALF + STEP_BYTES) - 3, 8 * (HALF + STEP_BYTES) + 14);
    let right = store.read(damaged);
    store.write(damaged, &Vec::from_iter(right.iter().map(|byte| !byte)));

    let verdict = verifier.check(&mut store, own()).await;
    let proved = verifier.take(verdict);
    assert_eq!(proved, [bits(0..HALF), bits(BYTES - 1..BYTES)].into_iter().collect());
    assert!(verifier.failure("why").to_string().starts_with("file 1 is wrong: why"));

    let overlay = vec![store.hold(damaged, Bytes::clone(&right), &[0; 32])];
    let verdict = verifier.check(&mut store, Check { proved, overlay }).await;
    assert_eq!(verifier.take(verdict), [bits(HALF..BYTES - 1)].into_iter().collect());
}

#[tokio::test]
async fn hashing_goes_ahead_as_far_as_each_file_is_settled() {
    let (mut store, mut verifier) = two_files();
    look_ahead(&verifier, &store, &[0..STEP_BYTES + 5, HALF..BYTES]);
    {
        let ahead = &lock(&verifier.hashing).ahead;
        assert_eq!(
            (ahead.begun[&0].done_bytes, ahead.matched.first()),
            (STEP_BYTES + 6, Some(1..2))
        );
    }
    assert_eq!(verifier.check_whole(&mut store).await, Ok(()));
}

#[tokio::test]
async fn what_was_hashed_ahead_is_no_proof_of_a_body_that_has_been_replaced() {
    for at in [1, HALF + 1] {
        let (mut store, mut verifier) = two_files();
        look_ahead(&verifier, &store, &[0..STEP_BYTES, HALF..BYTES]);
        store.write(bits(at..at + 1), &[255]);
        let error = verifier.check_whole(&mut store).await.unwrap_err();
        assert!(error.to_string().starts_with(&format!("file {} is wrong", at / HALF)), "{error}");
    }
}
