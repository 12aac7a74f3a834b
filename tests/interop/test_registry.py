"""A registry that publishes a prefix tree: the manual's recipe, a real S3 server, and publishers that fail."""

import hashlib
import itertools
import json
import os
import re
import shutil
import subprocess
import threading
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from tuf.api.metadata import Delegations, SuccinctRoles, TargetFile, Targets

from rig import AUDITOR, SOURCE, Rig, get, run, wait_for
from seaweed import BUCKET, Seaweed
from test_crash import kill_at_every_write

PREFIXES = itertools.count()


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    rig = Rig(tmp_path_factory.mktemp("s3"))
    with rig.cleanup:
        yield Seaweed(rig)


class Registry:
    """It has a root, and with `leaves` a first release."""

    def __init__(self, rig, s3=None, prefix=None, leaves=200):
        self.rig, self.s3, self.repository = rig, s3, rig.repository()
        self.key = rig.write("timestamp.pem", self.repository.signer.private_bytes.decode())
        self.place = self.url = self.repository.folder
        self.env = None
        if s3:
            self.prefix, self.env = prefix or f"metadata-{next(PREFIXES)}", s3.relay(rig)
            self.place, self.url = f"s3://{BUCKET}/{self.prefix}", f"http://{s3.address}/{BUCKET}/{self.prefix}"
            self.upload("1.root.json")
        if leaves:
            first = self.command({f"role-{it}": 1 for it in range(leaves)}, "--leaves-from")
            run(*first, "--tree=prefix", env=self.env)

    def upload(self, name):
        self.s3.put(f"{self.prefix}/{name}", (self.repository.folder / name).read_bytes())

    def command(self, versions, flag="--changes"):
        lines = "".join(json.dumps({"name": name, "version": it}) + "\n" for name, it in versions.items())
        file = self.rig.write(hashlib.sha256(lines.encode()).hexdigest(), lines)
        return [AUDITOR, "publish", self.place, "--timestamp-key", self.key, flag, file]

    def gc(self):
        return [AUDITOR, "gc", self.place, "--keep=1"]

    def leaves(self):
        """As a new auditor counts them, which also checks every earlier release that is still there."""
        shutil.rmtree(self.rig.state, ignore_errors=True)
        report = json.loads(run(*self.rig.command("audit", "--json", url=self.url)).splitlines()[0])
        return report["leaves"]


def test_the_manuals_recipe_leads_from_a_table_to_a_client(rig, s3, database):
    section = (SOURCE / "docs/repositories.md").read_text().split("## A package registry")[1]
    schema, release, collect = re.findall(r"```(?:sql|sh)\n(.*?)```", section, re.DOTALL)[:3]
    registry = Registry(rig, s3, "metadata", leaves=0)
    env = registry.env | {"DATABASE": database.url, "PATH": f"{Path(AUDITOR).parent}:{os.environ['PATH']}"}
    expires, key = datetime.now(UTC) + timedelta(days=7), registry.repository.signer.public_key

    def record(name, role):
        file = f"{role.version}.{name}.json"
        registry.repository.write(file, role)
        registry.upload(file)
        data = (registry.repository.folder / file).read_bytes()
        database.sql(f"""INSERT INTO roles VALUES ('{name}', {role.version}, {len(data)},
            '{hashlib.sha256(data).hexdigest()}') ON CONFLICT (name) DO UPDATE
            SET version = excluded.version, length = excluded.length, sha256 = excluded.sha256""")

    bins = SuccinctRoles([key.keyid], 1, 32, "bin")

    def offer(package, version):
        targets = {package: TargetFile.from_data(package, b"x" * version)}
        record(bins.get_role_for_target(package), Targets(version, expires=expires, targets=targets))

    database.sql(schema)
    database.sql("INSERT INTO roles SELECT 'other-' || n, 1, 9, repeat('0', 64) FROM generate_series(1, 500) AS n")
    record("targets", Targets(expires=expires, delegations=Delegations({key.keyid: key}, succinct_roles=bins)))
    offer("serde", 1)
    run("sh", "-c", release.replace("--changes", "--tree prefix --leaves-from"), cwd=rig.folder, env=env)
    node = rig.node("--deep", url=registry.url)
    wait_for(f"{node}/metadata/timestamp.json")
    offer("serde", 2)
    offer("tokio", 1)
    assert "2 leaves" in run("sh", "-c", release, cwd=rig.folder, env=env)
    # The server's times are in whole seconds.
    time.sleep(1.1)
    assert "unchanged" in run("sh", "-c", release, cwd=rig.folder, env=env)
    assert "Removed 0" in run("sh", "-c", collect, env=env)
    before = s3.keys("metadata/tiles/")
    run("sh", "-c", collect.replace("7d", "1"), env=env)
    assert s3.keys("metadata/tiles/") < before and "metadata/gc.json" not in s3.keys("metadata/")

    client = [AUDITOR, "client", "--metadata-dir", rig.folder / "trusted"]
    run(*client, "init", registry.repository.folder / "1.root.json")
    client += ["--metadata-url", registry.url, "--auditors", rig.auditors_file(node, node), "--wait=60s"]
    assert json.loads(run(*client, "--target-name=serde", "lookup"))["length"] == 2
    run(*client, "--target-name=nobody", "lookup", code=4)
    assert json.loads(get(node)[1])["warnings"] == []
    caching = [s3.head(key)["CacheControl"] for key in ["metadata/timestamp.json", s3.keys("metadata/tiles/").pop()]]
    assert caching == ["no-cache", "public, max-age=31536000, immutable"]


@pytest.mark.parametrize("fault", ["failed", "lost", "killed before", "killed after"])
def test_a_fault_at_any_write_to_a_bucket_loses_nothing(rig, s3, fault):
    registry, publisher = Registry(rig, s3), []
    for number in itertools.count(1):
        writes, struck = itertools.count(1), []

        def meddle(method, path, forward, number=number, writes=writes, struck=struck):
            if method != "PUT" or not (next(writes) == number or (fault == "failed" and path in struck)):
                return forward()
            struck.append(path)
            if fault in ("lost", "killed after"):
                forward()
            if fault.startswith("killed"):
                publisher[-1].kill()
            return 500 if fault == "failed" else None

        command = registry.command({f"new-{number}": 1})
        publisher.append(rig.spawn(*command, env=s3.relay(rig, meddle), stderr=subprocess.PIPE, text=True))
        code = publisher[-1].wait(120)
        if not struck:
            break
        assert code == {"failed": 1, "lost": 0}.get(fault, -9)
        assert fault != "failed" or "cannot write s3://" in publisher[-1].stderr.read()
        assert registry.leaves() in (199 + number, 200 + number)
        run(*command, env=registry.env)
        assert registry.leaves() == 200 + number
    assert code == 0 and number > 4


def test_publishers_at_once_each_land_in_turn(rig, s3):
    registry = Registry(rig, s3)
    publishers = [rig.spawn(*registry.command({name: 1}), env=registry.env) for name in "abcdef"]
    assert [it.wait(120) for it in publishers] == [0] * 6
    assert registry.leaves() == 206


def test_a_publisher_that_is_overtaken_moves_nothing_back(rig, s3):
    registry = Registry(rig, s3)

    def overtaken_at(name, command, other):
        waiting = [other]

        def meddle(method, path, forward):
            if re.search(name, f"{method} {path}") and waiting:
                run(*registry.command({waiting.pop(): 1}), env=registry.env)
            return forward()

        return subprocess.run(list(map(str, command)), env=s3.relay(rig, meddle), capture_output=True, text=True)

    assert overtaken_at("PUT .*/timestamp.json", registry.command({"a": 1}), "b").returncode == 0
    assert registry.leaves() == 202
    assert overtaken_at(r"PUT .*\d.timestamp.json", registry.command({"c": 1}), "d").returncode == 0
    assert overtaken_at("GET .*/tiles/", registry.command({"e": 1}), "f").returncode == 0
    assert registry.leaves() == 206
    everything = {f"role-{it}": 1 for it in range(200)} | dict.fromkeys("abcdefg", 1)
    loser = overtaken_at("PUT .*/tiles/", registry.command(everything, "--leaves-from"), "h")
    assert loser.returncode == 1 and "another publisher" in loser.stderr
    assert registry.leaves() == 207
    assert "unset AWS" in run(*registry.command({}), env=registry.env | {"AWS_CONDITIONAL_PUT": "disabled"}, code=1)


def test_a_publisher_with_a_new_key_keeps_what_the_old_one_has_landed_meanwhile(rig, s3):
    registry = Registry(rig, s3)
    old_key = rig.write("old.pem", registry.key.read_text())
    old_command = [old_key if it == registry.key else it for it in registry.command({"old": 1})]
    registry.repository.rotate_the_timestamp_key(2, registry.key)
    registry.upload("2.root.json")
    waiting = [s3.relay(rig, lambda method, path, forward: 404 if path.endswith("/2.root.json") else forward())]

    def meddle(method, path, forward):
        if method == "GET" and "/tiles/" in path and waiting:
            run(*old_command, env=waiting.pop())
        return forward()

    run(*registry.command({"new": 1}), env=s3.relay(rig, meddle))
    assert registry.leaves() == 202


def test_gc_spares_the_tiles_of_a_release_that_has_not_landed(rig, s3):
    registry = Registry(rig, s3)

    def meddle(method, path, forward):
        if method == "PUT" and path.endswith("/2.timestamp.json"):
            run(*registry.gc(), env=registry.env)
        return forward()

    run(*registry.command({"new": 1}), env=s3.relay(rig, meddle))
    assert registry.leaves() == 201


def test_a_tile_that_gc_has_listed_as_garbage_can_come_back(rig, s3):
    registry = Registry(rig, s3, leaves=1)
    command = registry.command({"role-0": 1}, "--leaves-from")
    # A new epoch drops the only tile, and the next brings it back while gc is about to remove it.
    for version, leaves in [(2, {"other": 1}), (3, None)]:
        registry.repository.rotate_the_timestamp_key(version, registry.key)
        registry.upload(f"{version}.root.json")
        time.sleep(1.1)
        if leaves:
            run(*registry.command(leaves, "--leaves-from"), env=registry.env)
    looks, has_looked_twice, publisher = itertools.count(1), threading.Event(), []

    def watch_the_publisher(method, path, forward):
        if path.endswith("/gc.json") and next(looks) == 2:
            has_looked_twice.set()
        return forward()

    def hold_up_gc(method, path, forward):
        if method in ("DELETE", "POST") and not publisher:
            publisher.append(rig.spawn(*command, env=s3.relay(rig, watch_the_publisher)))
            while not has_looked_twice.wait(0.1) and publisher[0].poll() is None:
                pass
        return forward()

    assert "Removed 1 tile" in run(*registry.gc(), env=s3.relay(rig, hold_up_gc))
    assert publisher[0].wait(120) == 0 and registry.leaves() == 1


def test_a_publisher_that_is_killed_in_a_directory_leaves_a_way_on(rig):
    registry, saved = Registry(rig), rig.folder / "saved"
    command = registry.command({"new": 1})
    shutil.copytree(registry.place, saved)

    def restore():
        shutil.rmtree(registry.place)
        shutil.copytree(saved, registry.place)

    def check(_):
        assert registry.leaves() in (200, 201)
        run(*registry.command({"new": 1, "next": 1}))
        assert registry.leaves() == 202

    kill_at_every_write(rig, restore, check, command=command, needed={"write", "renameat", "syncfs", "fsync"})
