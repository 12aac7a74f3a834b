"""strace kills the auditor at its first, second, … call of each kind, in gaps that chance would hardly hit."""

import itertools
import shutil
import signal
import subprocess

import pytest

from rig import run

WRITES = ["mkdir", "write", "pwrite64", "ftruncate", "fsync", "rename", "unlink", "unlinkat"]


def kill_at_every_write(rig, restore, check):
    """Calls `restore`, kills an audit, and gives `check` what that had printed."""
    killed_in = set()
    for call in WRITES:
        for number in itertools.count(1):
            restore()
            inject = [f"--trace=?{call}", f"--inject=?{call}:signal=KILL:when={number}"]
            command = ["strace", "-f", "-o", rig.folder / "trace", *inject, *rig.command("audit")]
            result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300)
            if result.returncode == 0:
                break
            assert result.returncode == -signal.SIGKILL, result.stderr
            check(result.stdout)
            killed_in.add(call)
    assert killed_in >= {"write", "pwrite64", "fsync"}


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
