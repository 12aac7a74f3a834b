"""Nodes that share a key and a database."""

import json
import re
import signal

from rig import AUDITOR, eventually, free_address, get, run, wait_for


def new_key(rig, name="key.pem"):
    """Gives the file, and the public key in hex."""
    described = json.loads(run(AUDITOR, "key", "generate", rig.folder / name))
    return rig.folder / name, described["key"]["keyval"]["public"]


class Node:
    def __init__(self, rig, name, arguments, **options):
        self.rig, self.arguments, self.options = rig, arguments, options
        self.address, self.state, self.log_file = free_address(), rig.folder / name, rig.folder / f"{name}.log"
        self.url = f"http://{self.address}/v1/repositories/default"

    def command(self):
        return [AUDITOR, "run", *self.arguments, "--state", self.state, "--listen", self.address]

    def spawn(self):
        with self.log_file.open("a") as log:
            self.process = self.rig.spawn(*self.command(), stderr=log, **self.options)
        # It may be stopped, and would then never see a gentler signal.
        self.rig.cleanup.callback(self.process.kill)
        return self

    def wait_until_ready(self):
        eventually(lambda: self.process.poll() is not None or get(f"http://{self.address}/healthz")[0] == 200)
        assert self.process.poll() is None, self.log()
        return self

    def start(self):
        return self.spawn().wait_until_ready()

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        assert self.process.wait(120) == (0 if how == signal.SIGTERM else -how)

    def log(self):
        return self.log_file.read_text()

    def json(self, path, status=200):
        return json.loads(wait_for(f"{self.url}/{path}", status))

    def signs(self, digest):
        return self.json(f"signatures/{digest}")

    def refuses(self, digest):
        return self.json(f"signatures/{digest}", 409)

    def answer(self, digest):
        return get(f"{self.url}/signatures/{digest}")[0]

    def series(self):
        text = wait_for(f"http://{self.address}/metrics")
        return {name: float(value) for name, value in re.findall(r"^tuf_auditor_(\S+) (\S+)$", text, re.MULTILINE)}

    def total(self, metric):
        [first, *others] = [value for name, value in self.series().items() if name.startswith(metric + "{")]
        return first + sum(others)


class Cluster:
    def __init__(self, rig, database):
        self.rig, self.database, self.count = rig, database, 0
        self.key_file, self.key = new_key(rig)

    def flags(self, url=None, database=None, key=None):
        shared = ["--database", database or self.database.url, "--key", key or self.key_file, "--new-history"]
        return [url or self.rig.url, "--root", self.rig.folder / "metadata/1.root.json", *shared]

    def node(self, *flags, interval="100ms", lease="1s", env=None, **places):
        """It is not started yet."""
        return self.node_with([*self.flags(**places), "--interval", interval, "--lease", lease, *flags], env=env)

    def node_with(self, arguments, **options):
        self.count += 1
        return Node(self.rig, f"node-{self.count}", arguments, **options)

    def audit(self, *flags, code=0, env=None, **places):
        command = [AUDITOR, "audit", *self.flags(**places), "--state", self.rig.state, "--lease=1s", *flags]
        return run(*command, code=code, env=env)

    def admin(self, *arguments, code=0):
        return run(AUDITOR, *arguments, "--database", self.database.url, code=code)


def leader_of(nodes):
    """Waits until exactly one leads."""
    return eventually(lambda: len(leaders := [it for it in nodes if it.total("leader")]) == 1 and leaders)[0]
