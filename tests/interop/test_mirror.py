"""Real clients install through a node and from its export, while the repository is stopped."""

import hashlib
import json
import os
import shutil
import time

import pytest

from bucket import Bucket
from cluster import leader_of
from rig import AUDITOR, eventually, get, run, wait_for
from seaweed import BUCKET, Seaweed
from sigstore_layout import NPM_KEYS, TRUSTED_ROOT, SigstoreLayout, trusted_root
from stock_clients import NAMES, StockClient
from test_network import nginx

EXPORTED = "v1/repositories/default"


def keeping(rig):
    return ["--deep", "--keep-targets", "*", "--targets-url", f"{rig.url}/targets"]


def exporting(rig):
    return [*keeping(rig), "--full-export", "--export", f"file://{rig.folder}/copy"]


@pytest.mark.parametrize("consistent", [True, False], ids=["consistent", "unversioned"])
def test_every_client_outlasts_a_rollback_and_an_outage(rig, consistent):
    repository = rig.repository(SigstoreLayout, consistent=consistent)
    repository.release(2)
    node = rig.node(*exporting(rig), "--watch", TRUSTED_ROOT)
    static = f"http://{nginx(rig, 'listen ADDRESS;')}/copy/{EXPORTED}"
    wait_for(f"{static}/metadata/timestamp.json")
    wait_for(f"{node}/signatures/{repository.release(1)}", 409)
    rig.stop_the_repository()
    assert get(rig.url)[0] is None
    for name in NAMES:
        assert StockClient(rig, name).install(f"{node}/metadata") == trusted_root(2), name
    rig.process.kill()
    for name in NAMES:
        assert StockClient(rig, name).install(f"{static}/metadata") == trusted_root(2), name
    assert StockClient(rig, "tuf-js").install(f"{static}/metadata", NPM_KEYS) == '{"keys": []}'


def test_the_inside_of_an_air_gap_checks_the_auditor_offline(rig):
    rig.repository(SigstoreLayout).release(2)
    key = json.loads(run(*rig.command("audit", "--json", *exporting(rig))))["key"]["keyval"]["public"]
    rig.stop_the_repository()
    inside = shutil.move(rig.folder / "copy", rig.folder / "inside") / EXPORTED
    stamp = inside / "metadata/timestamp.json"
    auditors = rig.write("auditors.toml", f'quorum = 1\n[[auditor]]\nurl = "{inside}"\nkey = "{key}"\n')
    run(AUDITOR, "verify", stamp, "--auditors", auditors, "--max-age", "7d")
    run("faketime", "+8 days", AUDITOR, "verify", stamp, "--auditors", auditors, "--max-age", "7d", code=1)
    run(AUDITOR, "log", "verify", inside, "--key", key)
    client = [AUDITOR, "client", "--metadata-dir", rig.folder / "trusted"]
    run(*client, "init", rig.folder / "metadata/1.root.json")
    places = ["--metadata-url", inside / "metadata", "--target-base-url", inside / "metadata/targets"]
    run(*client, *places, "--auditors", auditors, "--target-name", TRUSTED_ROOT, "--target-dir", rig.folder, "download")
    assert (rig.folder / TRUSTED_ROOT).read_text() == trusted_root(2)


def test_unneeded_files_go_after_an_hour(rig):
    repository, metadata = rig.repository(SigstoreLayout), rig.folder / f"copy/{EXPORTED}/metadata"
    counts = []
    for build, offset in [(1, "+0m"), (2, "+1m"), (2, "+50m"), (2, "+70m")]:
        if repository.version < build:
            repository.release(build)
        run("faketime", "-f", offset, *rig.command("audit", *exporting(rig)))
        counts.append(
            [len(list(metadata.rglob(name))) for name in [f"*.{TRUSTED_ROOT}", "*.targets.json", "*.root.json"]]
        )
    assert counts == [[1, 1, 2], [2, 2, 2], [2, 2, 2], [1, 1, 2]]
    assert StockClient(rig, "python-tuf").install(rig.serve_folder(metadata)) == trusted_root(2)


def test_a_bucket_gets_only_what_is_new_and_a_large_target_in_parts(rig):
    repository, seaweed, writes = rig.repository(SigstoreLayout), Seaweed(rig), []
    large = os.urandom(10 << 20).hex()
    repository.more_targets = {"large file+1": large}
    repository.release(1)

    def note(method, path, forward):
        writes.extend([path.split(f"{EXPORTED}/")[1]] if method == "PUT" and "/metadata/" in path else [])
        return forward()

    audit, env = (
        rig.command("audit", *keeping(rig), "--full-export", f"--export=s3://{BUCKET}/a"),
        seaweed.relay(rig, note),
    )
    run(*audit, env=env)
    assert len([path for path in writes if "partNumber" in path]) == 3
    writes.clear()
    repository.release(2)
    run(*audit, env=env)
    target = f"targets/{hashlib.sha256(trusted_root(2).encode()).hexdigest()}.{TRUSTED_ROOT}"
    assert sorted(writes[:-1]) == [f"metadata/{name}" for name in ["2.snapshot.json", "2.targets.json", target]]
    assert writes[-1] == "metadata/timestamp.json"
    rig.stop_the_repository()
    url = f"http://{seaweed.address}/{BUCKET}/a/{EXPORTED}/metadata"
    assert StockClient(rig, "python-tuf").install(url) == trusted_root(2)
    assert StockClient(rig, "python-tuf").install(url, "large file+1") == large


@pytest.mark.parametrize("fault", ["upload stalls", "survey fails"])
def test_a_full_export_that_is_stuck_holds_up_no_signature(rig, fault):
    repository, bucket, stuck = rig.repository(SigstoreLayout), Bucket(rig), []

    def get_stuck(_, path):
        if path.startswith("metadata/targets/" if fault == "upload stalls" else "serial"):
            stuck.append(path)
            return time.sleep(600) if fault == "upload stalls" else 400
        return None

    repository.release(1)
    bucket.fault = get_stuck
    rig.node(*keeping(rig), "--full-export", "--export=s3://audits", env=bucket.env)
    eventually(lambda: stuck)
    signature = f"signatures/{repository.stamp(1)}"
    eventually(lambda: signature in bucket.files)
    assert "metadata/timestamp.json" not in bucket.files
    if fault == "upload stalls":
        assert len(stuck) == len(set(stuck)), "the signature waited until an upload timed out"


def test_every_node_of_a_cluster_serves_kept_targets_and_one_sends_each_message(rig, cluster):
    repository, inbox = rig.repository(SigstoreLayout), rig.folder / "inbox"
    repository.release(1)
    flags = [*keeping(rig), "--watch", TRUSTED_ROOT, "--notify-command", f"cat >> {inbox}"]
    nodes = [cluster.node(*flags).start() for _ in range(3)]
    nodes[0].json("metadata/timestamp.json")
    repository.release(2)
    for node in nodes:
        eventually(lambda node=node: node.total("served_version") == 2)
    leader = leader_of(nodes)
    eventually(lambda: leader.total("notify_backlog_messages") == 0)
    leader.stop()
    nodes.remove(leader)
    repository.release(3)
    eventually(lambda: all((it.total("served_version"), it.total("notify_backlog_messages")) == (3, 0) for it in nodes))
    rig.stop_the_repository()
    for node in nodes:
        assert StockClient(rig, "python-tuf").install(f"{node.url}/metadata") == trusted_root(3)
    assert len({json.loads(line)["id"] for line in inbox.read_text().splitlines()}) == 2
