"""What real clients install through a node. Build 1 is the old, flawed one."""

import json

import pytest

from rig import AUDITOR, eventually, get, run, wait_for
from sigstore_layout import NPM_KEYS, SigstoreLayout, trusted_root
from stock_clients import NAMES, InstallError, StockClient

FLAWED, MENDED = trusted_root(1), trusted_root(2)


@pytest.fixture(params=NAMES)
def client(rig, request):
    return StockClient(rig, request.param)


def mended(rig, pinned=False, **options):
    repository = rig.repository(SigstoreLayout, **options)
    repository.release(1, pinned)
    repository.release(2, pinned)
    return repository


def new_key(rig, name):
    """The key as root lists it, and the flags of a node that has it."""
    path = rig.folder / f"{name}.pem"
    return json.loads(run(AUDITOR, "key", "generate", path)), ["--key", path, "--new-history"]


def served(node):
    return json.loads(wait_for(f"{node}/metadata/timestamp.json"))


def wait_for_report(node, field, kind):
    eventually(lambda: kind in [item["kind"] for item in json.loads(wait_for(node))[field]])


@pytest.mark.parametrize("source", ["url", "directory"])
def test_one_base_url_gives_metadata_and_targets(rig, client, source):
    repository = mended(rig)
    node = rig.node(url=repository.folder if source == "directory" else None)
    served(node)
    assert client.install(f"{node}/metadata") == MENDED
    # sigstore-python asks for no delegated target.
    if client.name != "sigstore-python":
        assert client.install(f"{node}/metadata", NPM_KEYS) == '{"keys": []}'


def test_a_rollback_reaches_only_those_who_go_around_the_node(rig, client):
    repository, node = mended(rig), rig.node()
    served(node)
    wait_for(f"{node}/signatures/{repository.stamp(1)}", 409)
    assert client.install(rig.url) == FLAWED
    assert client.install(f"{node}/metadata") == MENDED


@pytest.mark.parametrize("required", [False, True], ids=["unlisted", "required"])
def test_so_does_a_swapped_snapshot(rig, client, required):
    key, flags = new_key(rig, "auditor")
    repository = mended(rig, auditors=[key] if required else [])
    node = rig.node(*flags, *(["--require-pinned-snapshot=false"] if required else []))
    repository.put("timestamp.json", json.dumps(served(node)).encode())
    repository.write_snapshot(1)
    assert client.install(rig.url) == FLAWED
    assert client.install(f"{node}/metadata") == MENDED
    wait_for_report(node, "findings", "equivocation")


def test_a_thief_cannot_drop_the_hashes_to_get_around_a_required_auditor(rig, client):
    key, flags = new_key(rig, "auditor")
    repository, node = mended(rig, pinned=True, auditors=[key]), rig.node(*flags)
    repository.put("timestamp.json", json.dumps(served(node)).encode())
    assert client.install(rig.url) == MENDED

    digest = repository.stamp(2)
    eventually(lambda: json.loads(wait_for(node))["timestamp_sha256"] == digest)
    best = served(node)
    repository.put("timestamp.json", json.dumps(best).encode())
    repository.version = best["signed"]["version"]
    repository.write_snapshot(1)
    with pytest.raises(InstallError):
        client.install(rig.url)
    assert client.install(f"{node}/metadata") == MENDED


def test_two_required_auditors_give_one_timestamp(rig, client):
    (one, ones_flags), (two, twos_flags) = new_key(rig, "one"), new_key(rig, "two")
    repository = mended(rig, pinned=True, auditors=[one, two])
    alone = rig.node(*ones_flags, "--co-auditor", two["keyid"], state="one")
    wait_for_report(alone, "warnings", "short_of_threshold")
    with pytest.raises(InstallError):
        client.install(f"{alone}/metadata")

    both = rig.node(*twos_flags, "--co-auditor", one["keyid"], "--peer", alone, state="two")
    eventually(lambda: len(served(both)["signatures"]) == 3)
    wait_for(f"{both}/signatures/{repository.stamp(1, pinned=True)}", 409)
    assert client.install(f"{both}/metadata") == MENDED


def test_without_consistent_snapshots_a_release_breaks_nobody(rig, client):
    repository = mended(rig, consistent=False)
    run(*rig.command("audit", "--deep"))
    node = rig.node("--deep", interval="1h")
    eventually(lambda: 'polls_total{repository="default",verdict="ok"} 1' in wait_for(f"http://{rig.address}/metrics"))
    repository.write_targets(3, build=2)
    repository.stamp(3)
    assert client.install(f"{node}/metadata") == MENDED
    assert served(node)["signed"]["version"] == 2


@pytest.mark.parametrize("attack", ["rollback", "swap"])
def test_a_node_without_a_history_has_the_memory_of_its_quorum(rig, client, attack):
    repository, old = mended(rig), rig.node(state="old")
    served(old)
    gate = ["--auditors", rig.auditors_file(old, old)]
    early = rig.node(*gate, state="early")
    served(early)
    assert client.install(f"{early}/metadata") == MENDED

    if attack == "rollback":
        repository.stamp(1)
    else:
        repository.write_snapshot(1)
    ungated = rig.node(state="ungated")
    served(ungated)
    assert client.install(f"{ungated}/metadata") == FLAWED

    late = rig.node(*gate, state="late")
    served(late)
    assert client.install(f"{late}/metadata") == MENDED


@pytest.mark.parametrize("deep", [[], ["--deep"]], ids=["redirecting", "deep"])
def test_a_job_installs_while_its_repository_is_down(rig, client, deep):
    mended(rig)
    old = rig.node("--deep", "--keep-targets=*", f"--targets-url={rig.url}/targets", state="old")
    wait_for(f"{old}/metadata/timestamp.json")
    assert client.install(f"{old}/metadata") == MENDED
    rig.stop_the_repository()
    job = rig.node("--auditors", rig.auditors_file(old, old), *deep, state="job")
    served(job)
    assert client.install(f"{job}/metadata") == MENDED


JUNK = {
    "signature": lambda data: data.replace(b'"signatures":[', b'"signatures":[{},', 1),
    "padding": lambda data: data + b" " * 5_100_000,
}


@pytest.mark.parametrize("junk", JUNK)
def test_one_odd_answer_strands_no_client(rig, client, junk):
    repository = mended(rig)
    for name in ("2.root.json", "2.snapshot.json", "2.targets.json"):
        honest = (repository.folder / name).read_bytes()
        odd = JUNK[junk](honest)
        assert odd != honest
        repository.put(name, odd)
    node = rig.node("--deep", "--max-root-size=8MiB")
    eventually(lambda: get(f"{node}/metadata/2.targets.json")[0] == 200)
    assert client.install(f"{node}/metadata") == MENDED
