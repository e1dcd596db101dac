//! Listing trees at each kind of source, and reading them as one array.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;

use bucketline_source::server::Content;
use bucketline_source::tree::{Layout, Manifest, Selection};
use bucketline_source::{ErrorKind, ListedTree, Provenance, Reader, SourceError, Tree};
use bytes::Bytes;

use crate::origin::{Ending, Origin, Response};
use crate::support::{Running, all, bind, fails, gather, noise, options, probe, sha256, soon};

type Files = BTreeMap<&'static str, Bytes>;

fn files() -> Files {
    let sizes = [("a b+c", 3000), ("d/e/large", 700_001), ("d/none", 0), ("z", 9)];
    sizes.map(|(path, bytes)| (path, noise(bytes, bytes as u64))).into()
}

/// The reader of `listed` as laid out for three peers, and what it should give.
fn array(listed: &ListedTree, files: &Files) -> (Reader, Bytes) {
    let entries = listed.listing().entries();
    let layout = Layout::new(entries.iter().map(|entry| entry.bytes).enumerate(), 3);
    let mut data = vec![0; layout.array_bytes() as usize];
    for extent in layout.within(0..u64::MAX) {
        let file = &files[entries[extent.file].path.as_str()][extent.file_offset as usize..];
        let length = extent.bytes as usize;
        data[extent.array_offset as usize..][..length].copy_from_slice(&file[..length]);
    }
    (listed.reader(Arc::new(layout)), data.into())
}

async fn read_all(listed: &ListedTree, files: &Files) -> Result<(), SourceError> {
    let (mut reader, data) = array(listed, files);
    reader.read(all(&data));
    gather(&mut reader, &data, &[all(&data)]).await
}

fn selection(manifest: &str) -> Selection {
    let mut selection = Selection::default();
    selection.manifest = Manifest::parse(manifest.as_bytes()).ok();
    selection
}

async fn list(
    address: &str,
    manifest: &str,
    server: Option<&Running>,
) -> Result<ListedTree, SourceError> {
    let (address, server) = (address.parse().ok(), server.map(|server| server.client(1)));
    let tree = Tree::new(address.as_ref(), selection(manifest), server.as_ref(), &options(|_| {}))?;
    soon(tree.list()).await
}

fn serve(files: &Files, digests: bool) -> (tempfile::TempDir, Running) {
    let dir = tempfile::tempdir().unwrap();
    for (path, data) in files {
        let path = dir.path().join("top").join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, data).unwrap();
    }
    let server = Running::on(bind(), Content::dir(&dir).unwrap(), |it| it.digests = digests);
    (dir, server)
}

#[tokio::test]
async fn a_directory_costs_its_bytes_and_a_request_for_each_stripe() {
    let files = files();
    let (_dir, server) = serve(&files, true);
    let listed = list("top/", "", Some(&server)).await.unwrap();
    let digests = listed.listing().entries().iter().map(|it| *it.digest.clone().unwrap());
    assert!(digests.eq(files.values().map(|data| sha256(data, Provenance::Server))));
    read_all(&listed, &files).await.unwrap();
    let counted = server.counted(1);
    assert_eq!((counted.bits, counted.requests), (8 * 703_010, 1 + 3 + 2));
    assert_eq!(listed.usage(), counted);

    let (mut reader, data) = array(&listed, &files);
    let bits: Vec<_> = (0..all(&data).end).rev().step_by(99_991).collect();
    probe(&mut reader, &data, &bits).await.unwrap();
}

#[tokio::test]
async fn a_directory_is_held_to_its_listing_and_its_manifest() {
    let files = files();
    let (dir, server) = serve(&files, false);
    let listed = list("top/", "./z\nz", Some(&server)).await.unwrap();
    assert_eq!(listed.listing().bytes(), 9);
    fs::remove_file(dir.path().join("top/z")).unwrap();
    fails(read_all(&listed, &files).await, ErrorKind::Changed, "\"top/z\" was removed");

    fails(list("top/", "z", Some(&server)).await, ErrorKind::NotFound, "the first being \"z\"");
    let longer = r#"{"path": "d/none", "size": 1}"#;
    fails(list("top/", longer, Some(&server)).await, ErrorKind::Changed, "has 0 bytes");
    fails(list("top/", "../x", Some(&server)).await, ErrorKind::Protocol, "start with `..`");
    fails(list("gone/", "", Some(&server)).await, ErrorKind::NotFound, "cannot list");
    std::os::unix::fs::symlink("/", dir.path().join("top/out")).unwrap();
    fails(list("top/", "", Some(&server)).await, ErrorKind::Protocol, "\"out\": it is a symbolic");
    fails(list("top/out/", "", Some(&server)).await, ErrorKind::Denied, "cannot list");
}

fn web(spoil: fn(usize, Response) -> Response) -> Origin {
    let files = files();
    Origin::new(move |request| {
        let path =
            request.target.trim_start_matches("/base/").replace("%20", " ").replace("%2B", "+");
        match files.get(&*path) {
            Some(data) => spoil(request.index, Response::range(data, request.range())),
            None => Response::status(404),
        }
    })
}

#[tokio::test]
async fn a_manifest_with_sizes_and_digests_needs_no_request_but_the_reads() {
    let (files, origin) = (files(), web(|_, response| response));
    let line = |(path, data): (&&str, &Bytes)| {
        let digest = sha256(data, Provenance::User);
        format!("{{\"path\": {path:?}, \"size\": {}, \"sha256\": \"{digest}\"}}\n", data.len())
    };
    let manifest: String = files.iter().map(line).collect();
    let listed = list(&origin.url("/base/"), &manifest, None).await.unwrap();
    read_all(&listed, &files).await.unwrap();
    assert_eq!(origin.log().len(), 3 + 2);
}

#[tokio::test]
async fn a_web_server_is_asked_for_sizes_and_held_to_its_versions() {
    let files = files();
    let origin = web(|index, it| if index == 2 { it.ending(Ending::DropAfter(5)) } else { it });
    let urls = format!("{}\n{}", origin.url("/base/z"), origin.url("/base/a%20b%2Bc"));
    read_all(&list("", &urls, None).await.unwrap(), &files).await.unwrap();
    fails(list(&origin.url("/base"), "z\ny", None).await, ErrorKind::NotFound, "\"y\"");

    let origin = web(|index, response| {
        let date = format!("Mon, 0{} Jan 2024 00:00:00 GMT", 1 + index.min(1));
        response.without("etag").with("last-modified", date)
    });
    let listed = list(&origin.url("/base"), "z", None).await.unwrap();
    fails(read_all(&listed, &files).await, ErrorKind::Changed, "02 Jan");
}

#[tokio::test]
async fn a_hub_is_read_at_one_commit_and_its_links_lead_nowhere_else() {
    let (commit, data) = ("c".repeat(40), noise(50, 1));
    let (digest, pinned) = (sha256(&data, Provenance::Listing), commit.clone());
    let elsewhere = Origin::new(|_| Response::status(500));
    let next = format!("<{}>; rel=\"next\"", elsewhere.url("/any?cursor=2"));
    let origin = Origin::new(move |request| {
        let json = |text: String| Response::new(200, text.into());
        let (id, api) = (hex::encode(digest.as_bytes()), "/api/datasets/o/n");
        match &request.target.replace(&pinned, "COMMIT").replace(api, "API")[..] {
            "API/revision/refs%2Fpr%2F1" => json(format!(r#"{{"sha": "{pinned}"}}"#)),
            "API/tree/COMMIT?recursive=true" => {
                let lfs = format!(r#""lfs": {{"oid": "{id}", "size": 50}}"#);
                json(format!(r#"[{{"type": "file", "path": "a", {lfs}}}]"#)).with("link", &next)
            }
            "API/tree/COMMIT?cursor=2" => json(format!(
                r#"[{{"type": "directory", "path": "d"}},
                    {{"type": "file", "path": "d/b", "size": 50, "oid": "{id}"}},
                    {{"type": "file", "path": "m", "lfs": {{"oid": "****", "size": 50}}}}]"#
            )),
            path if path.starts_with("/datasets/o/n/resolve/COMMIT/") => {
                Response::range(&data, request.range())
            }
            _ => Response::status(404),
        }
    });
    let variables = [("HF_ENDPOINT".into(), origin.url("/")), ("HF_TOKEN".into(), "t".into())];
    let options = options(|it| it.accounts.variables = Some(Arc::new(variables.into())));
    let address = "hf://datasets/o/n@refs/pr/1".parse().ok();
    let tree = Tree::new(address.as_ref(), Selection::default(), None, &options).unwrap();
    let listed = soon(tree.list()).await.unwrap();
    let entries = listed.listing().entries().iter();
    let kinds: Vec<_> =
        entries.map(|it| Some(it.digest.as_ref()?.algorithm().to_string())).collect();
    assert_eq!(kinds, [Some("sha256".into()), Some("git-sha256".into()), None]);
    assert_eq!(listed.listing().revision(), Some(&*commit));
    read_all(&listed, &["a", "d/b", "m"].map(|path| (path, noise(50, 1))).into()).await.unwrap();
    assert!(origin.log().iter().all(|it| it.header("authorization") == Some("Bearer t")));
    assert!(elsewhere.log().is_empty());
}
