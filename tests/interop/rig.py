"""A repository written by python-tuf, and the processes around it."""

import contextlib
import functools
import hashlib
import http.server
import json
import os
import socket
import subprocess
import threading
import time
import urllib.error
import urllib.request
from datetime import UTC, datetime, timedelta
from pathlib import Path

from securesystemslib.signer import CryptoSigner, Key
from tuf.api.metadata import Metadata, MetaFile, Root, Snapshot, Targets, Timestamp

AUDITOR = os.environ["TUF_AUDITOR"]
SOURCE = Path(__file__).resolve().parents[2]


def run(*command, code=0, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == code, result.stdout + result.stderr
    return result.stdout + result.stderr


def eventually(attempt):
    deadline = time.monotonic() + 120
    while not (value := attempt()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return value


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"127.0.0.1:{listener.getsockname()[1]}"


class NoRedirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_):
        return None


def get(url, method="GET"):
    """The status, or None without an answer, and the body."""
    try:
        with urllib.request.build_opener(NoRedirects).open(urllib.request.Request(url, method=method)) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as reply:
        return reply.status, reply.read().decode()
    except OSError:
        return None, ""


def wait_for(url, status=200):
    return eventually(lambda: (reply := get(url))[0] == status and [reply[1]])[0]


class Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


class Repository:
    def __init__(self, folder, signer=None, auditor=None):
        self.folder, self.version = folder, 0
        # Further entries of the snapshot, as versions by file name.
        self.roles = {}
        self.signer = signer or CryptoSigner.generate_ed25519()
        # An auditor that root lists demands the snapshot's hashes.
        self.pins_snapshot = bool(auditor)
        folder.mkdir()
        root = Root(expires=datetime.now(UTC) + timedelta(days=365))
        for role in root.roles:
            root.add_key(self.signer.public_key, role)
        if auditor:
            root.add_key(Key.from_dict(auditor["keyid"], dict(auditor["key"])), "timestamp")
            root.roles["timestamp"].threshold = 2
        self.write("1.root.json", root)

    def write(self, name, signed):
        metadata = Metadata(signed)
        metadata.sign(self.signer)
        metadata.to_file(str(self.folder / name))
        return hashlib.sha256(metadata.signed_bytes).hexdigest()

    def rotate_the_timestamp_key(self, version, key_file):
        root, signer = (
            Metadata.from_file(str(self.folder / f"{version - 1}.root.json")).signed,
            CryptoSigner.generate_ed25519(),
        )
        root.version, root.roles["timestamp"].keyids = version, []
        root.add_key(signer.public_key, "timestamp")
        self.write(f"{version}.root.json", root)
        key_file.write_bytes(signer.private_bytes)

    def release(self, targets_version, delegations=None):
        """Gives the timestamp's digest."""
        self.version += 1
        expires = datetime.now(UTC) + timedelta(days=7)
        self.write(
            f"{targets_version}.targets.json", Targets(targets_version, expires=expires, delegations=delegations)
        )
        meta = {name: MetaFile(version) for name, version in (self.roles | {"targets.json": targets_version}).items()}
        snapshot = Snapshot(self.version, expires=expires, meta=meta)
        self.write(f"{self.version}.snapshot.json", snapshot)
        listed = MetaFile(self.version)
        if self.pins_snapshot:
            written = (self.folder / f"{self.version}.snapshot.json").read_bytes()
            listed = MetaFile.from_data(self.version, written, ["sha256"])
        return self.write("timestamp.json", Timestamp(self.version, None, expires, listed))


class Rig:
    def __init__(self, folder):
        self.folder, self.cleanup = folder, contextlib.ExitStack()
        self.state, self.servers = folder / "state", []

    def write(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name

    def spawn(self, *command, **options):
        process = self.cleanup.enter_context(subprocess.Popen(list(map(str, command)), **options))
        self.cleanup.callback(process.terminate)
        return process

    def serve(self, handler):
        server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler)
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        self.cleanup.callback(server.shutdown)
        self.servers.append(server)
        return f"http://127.0.0.1:{server.server_port}"

    def serve_folder(self, folder):
        return self.serve(functools.partial(Quiet, directory=folder))

    def repository(self, layout=Repository, **options):
        repository = layout(self.folder / "metadata", **options)
        self.url = self.serve_folder(repository.folder)
        self.repository_server = self.servers[-1]
        return repository

    def stop_the_repository(self):
        self.repository_server.shutdown()
        self.repository_server.server_close()

    def command(self, verb, *flags, url=None, state="state"):
        root = self.folder / "metadata/1.root.json"
        return [AUDITOR, verb, url or self.url, "--root", root, "--state", self.folder / state, *flags]

    def node(self, *flags, prefix=(), url=None, state="state", interval="200ms", **options):
        """Gives the repository's URL on the node."""
        self.address = free_address()
        command = self.command("run", "--listen", self.address, "--interval", interval, *flags, url=url, state=state)
        self.process = self.spawn(*prefix, *command, **options)
        wait_for(f"http://{self.address}/readyz")
        return f"http://{self.address}/v1/repositories/default"

    def auditors_file(self, url, node):
        key = json.loads(wait_for(f"{node}/key"))["key"]["keyval"]["public"]
        return self.write("auditors.toml", f'quorum = 1\n[[auditor]]\nurl = "{url}"\nkey = "{key}"\n')
