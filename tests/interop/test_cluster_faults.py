"""Real nodes and a real server fail, while each node is shown another view of the repository.

FAULT_ROUNDS and FAULT_SEED make a longer run, or another one.
"""

import collections
import json
import os
import random
import signal
import threading
import time
from datetime import UTC, datetime, timedelta

from tuf.api.metadata import MetaFile, Snapshot, Timestamp

from cluster import leader_of
from relay import Relay
from rig import AUDITOR, Quiet, eventually, get, run, wait_for

FAULTS = ["kill", "pause", "crash", "cut before", "cut after", "freeze"]
# How far the leader's and the others' timestamp and role are above the last release's.
VIEWS = {"the others are ahead": [(1, 1), (2, 2)], "a rollback": [(1, 2), (2, 1)], "twins": [(1, 2), (1, 1)]}


class View:
    """Serves the repository's files with a timestamp of its own."""

    def __init__(self, rig, repository):
        self.timestamp, view = None, self

        class Handler(Quiet):
            def translate_path(self, path):
                return str(repository.folder / (view.timestamp if path == "/timestamp.json" else path[1:]))

        self.url = rig.serve(Handler)


class Trial:
    def __init__(self, rig, cluster, dice):
        self.cluster, self.dice, self.repository = cluster, dice, rig.repository()
        self.version, self.roles, self.served, self.checkpoints = 0, {}, {}, collections.Counter()
        self.views = [View(rig, self.repository) for _ in range(3)]
        self.relays = [Relay(rig, cluster.database) for _ in range(3)]
        self.digests = [self.show(self.views, 1, 1)]
        self.nodes = [
            cluster.node(url=view.url, database=relay.url).spawn()
            for view, relay in zip(self.views, self.relays, strict=True)
        ]
        self.recover()

    def show(self, views, timestamp_above, role_above):
        number, role = len(self.roles) + 1, self.version + role_above
        expires = datetime.now(UTC) + timedelta(days=7)
        snapshot = Snapshot(number, expires=expires, meta={"targets.json": MetaFile(role)})
        self.repository.write(f"{number}.snapshot.json", snapshot)
        timestamp = Timestamp(self.version + timestamp_above, None, expires, MetaFile(number))
        digest = self.repository.write(f"view-{number}.json", timestamp)
        self.roles[digest] = role
        for view in views:
            view.timestamp = f"view-{number}.json"
        return digest

    def look(self, nodes):
        """Notes what the nodes serve. True once all have ruled on the last timestamp."""
        statuses = []
        for node in nodes:
            for digest in self.digests:
                status, body = get(f"{node.url}/signatures/{digest}")
                if status == 200:
                    attestation = json.loads(body)["attestation"]
                    assert self.served.setdefault(attestation["signed"]["sequence"], attestation) == attestation
            statuses.append(status)
            status, body = get(f"{node.url}/checkpoint")
            if status == 200:
                assert (sequence := json.loads(body)["signed"]["sequence"]) >= self.checkpoints[node]
                self.checkpoints[node] = sequence
        return all(status in (200, 409) for status in statuses)

    def round(self, fault, difference):
        leader = leader_of(self.nodes)
        place, others = self.nodes.index(leader), [node for node in self.nodes if node is not leader]
        relay, (own, theirs) = self.relays[place], VIEWS[difference]
        if fault.startswith("cut"):
            relay.cut_the_next_signature(fault.split()[1])
        elif fault == "freeze":
            relay.freeze_at_write(self.dice.randint(1, 3))
        self.digests = [self.show([self.views[place]], *own)]
        self.digests.append(self.show(self.views[:place] + self.views[place + 1 :], *theirs))
        if fault.startswith(("cut", "freeze")):
            # On a busy machine the lease may have passed to another node, which then signs instead.
            eventually(lambda: relay.has_struck.is_set() or self.look(others))
        else:
            time.sleep(self.dice.uniform(0, 0.15))
            self.look(self.nodes)

        if fault == "kill":
            leader.stop(signal.SIGKILL)
        elif fault == "pause":
            leader.process.send_signal(signal.SIGSTOP)
        elif fault == "crash":
            self.cluster.database.restart()
        if fault in ("kill", "pause", "freeze"):
            eventually(lambda: self.look(others))
        has_struck = relay.has_struck.is_set() or not fault.startswith(("cut", "freeze"))
        relay.mend()
        leader.start() if fault == "kill" else leader.process.send_signal(signal.SIGCONT)
        # The old leader gets time to do harm, with its own view.
        time.sleep(0.2)
        self.look(self.nodes)
        self.recover()
        return has_struck

    def recover(self):
        self.digests.append(self.show(self.views, 3, 3))
        self.version += 3
        eventually(lambda: self.look(self.nodes))
        # As tidying would, much later.
        self.cluster.database.sql("DELETE FROM tuf_auditor_pages WHERE freed_at IS NOT NULL")
        snapshot = f"{len(self.roles)}.snapshot.json"
        for node in self.nodes:
            assert node.answer(self.digests[-1]) != 409 and "went back" not in node.log()
            assert wait_for(f"{node.url}/metadata/{snapshot}") == (self.repository.folder / snapshot).read_text()
        self.check_the_log(self.nodes[0])

    def check_the_log(self, node):
        log = []
        while entries := node.json(f"log?limit=1000&from={len(log) + 1}"):
            log += entries
        versions = [entry["signed"]["timestamp_version"] for entry in log]
        roles = [self.roles[entry["signed"]["timestamp_sha256"]] for entry in log]
        assert versions == sorted(set(versions)) and roles == sorted(roles)
        assert all(log[sequence - 1] == attestation for sequence, attestation in self.served.items())
        return log


def test_the_log_stays_one_chain_that_never_falls_and_holds_every_served_signature(rig, cluster):
    dice, rounds = random.Random(os.environ.get("FAULT_SEED", "16")), int(os.environ.get("FAULT_ROUNDS", "18"))
    trial, struck = Trial(rig, cluster, dice), collections.Counter()
    for number in range(rounds):
        fault = FAULTS[number % len(FAULTS)]
        struck[fault] += trial.round(fault, list(VIEWS)[number // len(FAULTS) % len(VIEWS)])

    for node in trial.nodes:
        node.stop()
    # It has no copy of any page.
    fresh = cluster.node(url=trial.views[0].url).start()
    fresh.signs(trial.show(trial.views, 1, 1))
    fresh.refuses(trial.show(trial.views, 2, 0))
    log = trial.check_the_log(fresh)
    eventually(lambda: fresh.json("checkpoint")["signed"]["sequence"] == len(log))
    assert f"{len(log)} attestations" in run(AUDITOR, "log", "verify", fresh.url, "--key", cluster.key)
    print(f"{rounds} rounds: {dict(struck)}; {len(log)} in the log, {len(trial.served)} seen served")
    assert all(struck[fault] for fault in FAULTS)


def test_a_deposed_leader_that_has_caught_up_commits_no_earlier_ruling(rig, cluster):
    repository, is_downloading, may_finish = rig.repository(), threading.Event(), threading.Event()

    class Slow(Quiet):
        def translate_path(self, path):
            if path == "/2.snapshot.json":
                is_downloading.set()
                may_finish.wait()
            return str(repository.folder / path[1:])

    first = repository.release(5)
    deposed = cluster.node(url=rig.serve(Slow)).start()
    deposed.signs(first)
    older = repository.release(6)
    assert is_downloading.wait(120)
    deposed.process.send_signal(signal.SIGSTOP)
    newer = repository.release(7)
    cluster.node().start().signs(newer)
    deposed.process.send_signal(signal.SIGCONT)
    deposed.signs(newer)
    polls = deposed.total("audit_duration_seconds_count")
    may_finish.set()
    eventually(lambda: deposed.total("audit_duration_seconds_count") > polls)
    assert [entry["signed"]["timestamp_version"] for entry in deposed.json("log")] == [1, 3]
    assert deposed.answer(older) != 200
    eventually(lambda: deposed.total("local_error") == 0)


def test_a_deposed_leader_stores_no_checkpoint_that_goes_back(rig, cluster):
    repository, relay = rig.repository(), Relay(rig, cluster.database)
    first = repository.release(5)
    deposed = cluster.node(database=relay.url).start()
    deposed.signs(first)
    successor = cluster.node(interval="1h").start()
    # By now it has been there for a lease, and takes over without delay.
    time.sleep(1)
    relay.freeze_at_write(1, after_a_new_timestamp=False)
    if not relay.has_struck.wait(20):
        # A stall of the machine has cost the first node its lease too early, so it is handed back.
        successor.stop()
        successor.start()
    assert relay.has_struck.wait(120)
    polls = deposed.total("audit_duration_seconds_count")
    successor.signs(repository.release(6))
    eventually(lambda: successor.json("checkpoint")["signed"]["sequence"] == 2)
    relay.mend()
    eventually(lambda: deposed.total("audit_duration_seconds_count") > polls)
    assert successor.json("checkpoint")["signed"]["sequence"] == 2
