"""strace kills the auditor at its first, second, … call of each kind, in gaps that chance would hardly hit."""

import itertools
import json
import shutil
import signal
import subprocess

import pytest

from rig import AUDITOR, SOURCE, run

WRITES = ["mkdir", "write", "pwrite64", "ftruncate", "fsync", "syncfs", "rename", "renameat", "unlink", "unlinkat"]


def kill_at_every_write(rig, restore, check, command=None, code=0, paths=(), needed=("write", "pwrite64", "fsync")):
    """Calls `restore`, kills an audit, and gives `check` what that had printed.

    strace counts each thread's calls apart, so `paths` is the way to those of a later thread.
    """
    killed_in = set()
    for call in WRITES:
        for number in itertools.count(1):
            restore()
            inject = [f"--trace=?{call}", f"--inject=?{call}:signal=KILL:when={number}"]
            inject += [f"--trace-path={path}" for path in paths]
            traced = ["strace", "-f", "-o", rig.folder / "trace", *inject, *(command or rig.command("audit"))]
            result = subprocess.run(list(map(str, traced)), capture_output=True, text=True, timeout=300)
            if result.returncode == code:
                break
            assert result.returncode == -signal.SIGKILL, result.stderr
            check(result.stdout)
            killed_in.add(call)
    assert killed_in >= set(needed)


def test_a_killed_first_start_starts_again(rig):
    rig.repository().release(5)
    kill_at_every_write(rig, lambda: shutil.rmtree(rig.state, ignore_errors=True), lambda _: run(*rig.command("audit")))


@pytest.mark.parametrize("compacts", [False, True])
def test_a_killed_audit_keeps_what_it_had_signed(rig, compacts):
    repository, saved = rig.repository(), rig.folder / "saved"
    timestamp, folder = repository.folder / "timestamp.json", rig.state / "repositories/default"
    repository.release(5)
    run(*rig.command("audit"))
    if compacts:
        # sled ignores a stray file here, but counts it in its size.
        with (folder / "history-0/blobs/ballast").open("wb") as ballast:
            ballast.truncate(2**30)
    rig.state.rename(saved)
    honest, below_the_old, below_the_new = (repository.release(it) and timestamp.read_bytes() for it in (7, 4, 6))

    def restore():
        shutil.rmtree(rig.state, ignore_errors=True)
        run("cp", "--archive", saved, rig.state)
        timestamp.write_bytes(honest)

    def check(printed):
        timestamp.write_bytes(below_the_new if "counter-signed" in printed else below_the_old)
        assert "fell from version" in run(*rig.command("audit"), code=1)
        assert len(list(folder.glob("history-*"))) == 1

    kill_at_every_write(rig, restore, check)
    assert (folder / "history-1").exists() == compacts
    if compacts:
        copy = [folder / "history-1" / name for name in ["", "conf", "db", "blobs"]]
        kill_at_every_write(rig, restore, check, paths=[*copy, folder / "seal.new", folder / "seal.json"])


def test_a_killed_upgrade_loses_nothing(rig):
    metadata, key, proof = rig.folder / "metadata", rig.folder / "key.pem", rig.folder / "proof.json"
    run(AUDITOR, "key", "generate", key)
    audit = [AUDITOR, "audit", metadata, "--state", rig.state, "--key", key, "--accept-clock", "--leaves=listing"]
    formats = set()

    def restore():
        shutil.rmtree(rig.state, ignore_errors=True)
        run("tar", "-xzf", SOURCE / "tests/formats/1-tree.tar.gz", "-C", rig.folder)

    def check(_):
        formats.add(json.loads((rig.state / "repositories/default/seal.json").read_text())["format"])
        assert "from version 5 to 3" in run(*audit, code=1)
        for incident in ["default-1", "default-2"]:
            proof.write_text(run(AUDITOR, "incidents", "export", incident, "--state", rig.state))
            run(AUDITOR, "evidence", "verify", proof, "--root", metadata / "1.root.json")

    kill_at_every_write(rig, restore, check, command=audit, code=1)
    assert formats == {1, 3}
