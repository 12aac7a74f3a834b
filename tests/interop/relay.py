"""A TCP relay between one node and PostgreSQL, which fails on demand."""

import contextlib
import select
import socket
import threading

BEGIN_A_WRITE = b"BEGIN ISOLATION LEVEL READ COMMITTED"
COMMIT = b"COMMIT\0"
# Not the column's name, which also passes on the connection that creates the tables.
RENEWAL = b"now() + make_interval"
SIGHTING = b'"outcome":'
LOG_ENTRY = b"log/\0"


class Relay:
    def __init__(self, rig, database):
        self.database, self.listener = database, socket.create_server(("127.0.0.1", 0))
        self.url = f"postgres://auditor@127.0.0.1:{self.listener.getsockname()[1]}/postgres?sslmode=disable"
        self.cut, self.before_the_next_signature = None, None
        self.writes_until_frozen, self.has_sighted = 0, False
        self.has_struck, self.flows = threading.Event(), threading.Event()
        self.flows.set()
        rig.cleanup.callback(self.listener.shutdown, socket.SHUT_RDWR)
        threading.Thread(target=self.accept, daemon=True).start()

    def cut_the_next_signature(self, when):
        """The connection ends "before" the COMMIT reaches the server, or "after" the server has answered it."""
        self.has_struck.clear()
        self.cut = when

    def freeze_at_write(self, number, after_a_new_timestamp=True):
        """From the start of that write to a history, nothing passes until `mend`."""
        self.has_struck.clear()
        self.writes_until_frozen, self.has_sighted = number, not after_a_new_timestamp

    def mend(self):
        self.cut, self.writes_until_frozen = None, 0
        self.flows.set()

    def accept(self):
        with self.listener, contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self.carry, args=(self.listener.accept()[0],), daemon=True).start()

    def carry(self, node):
        host, port = self.database.address.split(":")
        with node, contextlib.suppress(OSError), socket.create_connection((host, int(port))) as server:
            signs, keeps_the_lease = False, False
            for end in (node, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := (source := select.select([node, server], [], [])[0][0]).recv(1 << 20):
                keeps_the_lease |= RENEWAL in data
                if source is node and not keeps_the_lease:
                    self.freeze_if_due(data)
                self.flows.wait()
                if source is node:
                    signs = b"BEGIN" not in data and (signs or (LOG_ENTRY in data and b"attestation" in data))
                    if signs and COMMIT in data and (action := self.before_the_next_signature):
                        self.before_the_next_signature = None
                        action()
                    if signs and COMMIT in data and self.cut:
                        return self.strike(server, data)
                (server if source is node else node).sendall(data)

    def freeze_if_due(self, data):
        self.has_sighted |= SIGHTING in data
        if self.has_sighted and BEGIN_A_WRITE in data and self.writes_until_frozen:
            self.writes_until_frozen -= 1
            if not self.writes_until_frozen:
                self.flows.clear()
                self.has_struck.set()

    def strike(self, server, commit):
        when, self.cut = self.cut, None
        if when == "after":
            server.sendall(commit)
            server.recv(1 << 20)
        self.has_struck.set()
