"""Trials that bring many small files from a far nginx to eight peers."""

import hashlib
import json
from contextlib import ExitStack
from pathlib import Path

from benchmark import delay
from benchmark.lab import TIMEOUT_SECONDS, Lab, Sample
from benchmark.rivals import time_commands
from harness.cluster import Cluster
from harness.data import KIB
from harness.process import find
from harness.trees import check_same_files, check_trees, write_tree

FILES = 10_000
PEERS = range(1, 9)
NAMES = [f"{index // 1000:02}/{index:05}.bin" for index in range(FILES)]
# Its default is 4, which leaves a far origin idle.
RCLONE_TRANSFERS = 64


def _tree(lab: Lab) -> Path:
    tree = lab.work / "tree"
    return tree if tree.exists() else write_tree(tree, dict.fromkeys(NAMES, 4 * KIB))


def ours(lab: Lab, work: Path) -> Sample:
    tree, manifest = _tree(lab), work / "manifest"
    digests = (hashlib.sha256((tree / name).read_bytes()).hexdigest() for name in NAMES)
    entries = (
        {"path": name, "size": 4 * KIB, "sha256": digest}
        for name, digest in zip(NAMES, digests, strict=True)
    )
    manifest.write_text("".join(json.dumps(entry) + "\n" for entry in entries))
    with ExitStack() as stack:
        origin = stack.enter_context(delay.origin(lab, tree, delay.ROUND_TRIP, [0] * len(PEERS)))
        cluster = Cluster(stack, lab.programs, work, len(PEERS))
        download = cluster.download(
            lambda peer: [f"--source={origin.url(peer)}", f"--manifest={manifest}"], TIMEOUT_SECONDS
        )
    check_trees(tree, download)
    requests = max(drawn.requests for drawn in origin.drawn.values())
    return {"seconds": download.seconds, "requests": requests}


def rclone(lab: Lab, work: Path) -> Sample:
    tree, names, outputs = _tree(lab), work / "names", [work / str(peer) for peer in PEERS]
    names.write_text("\n".join(NAMES))
    copy = [find("rclone"), "copy", "--config=", "--quiet", f"--files-from={names}"]
    copy += ["--no-traverse", "--no-check-dest", "--http-no-head", "--no-update-modtime"]
    copy += [f"--transfers={RCLONE_TRANSFERS}", f"--checkers={RCLONE_TRANSFERS}"]
    with delay.origin(lab, tree, delay.ROUND_TRIP, [0] * len(PEERS)) as origin:
        urls = (f"--http-url={origin.detours[peer]}/file/" for peer in PEERS)
        sample = time_commands(
            [[*copy, url, ":http:", output] for url, output in zip(urls, outputs, strict=True)]
        )
    check_same_files(tree, outputs)
    return sample | {"requests": origin.drawn[0].requests / len(PEERS)}
