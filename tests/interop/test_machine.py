"""The auditor's own machine: ssh-agent, the clock and the disk."""

import os
import shlex
import subprocess
import time
from pathlib import Path

from rig import AUDITOR, eventually, get, run, wait_for
from sigstore_layout import SigstoreLayout
from test_mirror import EXPORTED, exporting


def test_signing_through_ssh_agent_pauses_while_the_key_is_away(rig):
    key, environment = rig.folder / "id", os.environ | {"SSH_AUTH_SOCK": "agent"}
    options = {"env": environment, "cwd": rig.folder}
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
    rig.spawn("ssh-agent", "-D", "-a", "agent", **options)
    eventually((rig.folder / "agent").exists)
    repository = rig.repository()
    first, node = repository.release(1), rig.node("--key", f"{key}.pub", "--new-history", **options)
    eventually(lambda: 'local_error{repository="default"} 1' in get(f"http://{rig.address}/metrics")[1])
    assert get(f"{node}/signatures/{first}")[0] == 404
    run("ssh-add", key, **options)
    wait_for(f"{node}/signatures/{first}")
    run(AUDITOR, "verify", repository.folder / "timestamp.json", "--auditors", rig.auditors_file(node, node))


def test_a_clock_that_steps_back_stops_signing(rig):
    repository = rig.repository()
    repository.release(1)
    run("faketime", "+1 day", *rig.command("audit"))
    repository.release(2)
    assert "the clock has stepped back" in run(*rig.command("audit"), code=2)
    assert "timestamp 2 is counter-signed" in run(*rig.command("audit", "--accept-clock"))
    run(*rig.command("audit"))


def small_disk(rig):
    """Mounts a tmpfs as the state, in a namespace of its own. Gives the prefix that runs a command there."""
    rig.state.mkdir()
    script = f"mount -t tmpfs -o size=16m tmpfs {shlex.quote(str(rig.state))} && echo && exec sleep 600"
    holder = rig.spawn("unshare", "--map-root-user", "--mount", "sh", "-c", script, stdout=subprocess.PIPE)
    assert holder.stdout.readline(), "this test needs user namespaces"
    inside = ["nsenter", "--preserve-credentials", "--user", "--mount", "--target", holder.pid]
    return inside, Path(f"/proc/{holder.pid}/root{rig.state}")


def test_a_full_or_read_only_disk_stops_signing_and_loses_nothing(rig):
    repository = rig.repository()
    inside, disk = small_disk(rig)
    repository.release(5)
    run(*inside, *rig.command("audit"))
    repository.release(6)
    run(*inside, "sh", "-c", 'cat /dev/zero > "$0/filler"', rig.state, code=1)
    message = run(*inside, *rig.command("audit"), code=2)
    assert "space" in message and "counter-signed" not in message
    (disk / "filler").unlink()
    run(*inside, "mount", "-o", "remount,bind,ro", rig.state)
    assert "must be writable" in run(*inside, *rig.command("audit"), code=2)
    run(*inside, "mount", "-o", "remount,bind,rw", rig.state)
    repository.release(4)
    assert "fell from version 5 to 4" in run(*inside, *rig.command("audit"), code=1)


def test_a_running_node_serves_through_a_full_disk_and_resumes(rig):
    repository = rig.repository()
    inside, disk = small_disk(rig)
    first, node = repository.release(5), rig.node(prefix=inside)
    wait_for(f"{node}/signatures/{first}")
    free = os.statvfs(disk)
    (disk / "filler").write_bytes(bytes(free.f_bavail * free.f_frsize - 2**20))
    second = repository.release(6)
    eventually(lambda: 'local_error{repository="default"} 1' in get(f"http://{rig.address}/metrics")[1])
    assert (get(f"{node}/signatures/{first}")[0], get(f"{node}/signatures/{second}")[0]) == (200, 404)
    (disk / "filler").unlink()
    wait_for(f"{node}/signatures/{second}")


def test_a_kept_target_that_does_not_fit_is_a_local_error_and_signing_goes_on(rig):
    repository, local_error = rig.repository(SigstoreLayout), 'local_error{repository="default"} '
    repository.more_targets = {"large": os.urandom(12 << 20).hex(), "gone": "each pass begins with this one"}
    repository.release(1)
    next((repository.folder / "targets").glob("*.gone")).unlink()
    inside, _ = small_disk(rig)
    run(*inside, "mount", "-o", "remount,size=20m", rig.state)
    node = rig.node(*exporting(rig), prefix=inside)
    eventually(lambda: f"{local_error}1" in wait_for(f"http://{rig.address}/metrics"))
    assert "targets are not kept" in get(f"http://{rig.address}/")[1].lower()
    wait_for(f"{node}/signatures/{repository.stamp(1)}")
    for _ in range(200):
        assert f"{local_error}1" in get(f"http://{rig.address}/metrics")[1]
        time.sleep(0.02)

    run(*inside, "mount", "-o", "remount,size=100m", rig.state)
    eventually((rig.folder / f"copy/{EXPORTED}/metadata/timestamp.json").exists)
    eventually(lambda: f"{local_error}0" in get(f"http://{rig.address}/metrics")[1])
