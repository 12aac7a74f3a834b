"""PostgreSQL servers on loopback, from Debian's package."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from rig import eventually, free_address, run

PROGRAMS = max(Path("/usr/lib/postgresql").glob("*/bin"), key=lambda path: int(path.parent.name))
# The server refuses to run as root.
USER = "postgres" if os.geteuid() == 0 else None


class Postgres:
    def __init__(self, rig, copy_of=None, **settings):
        self.rig, self.folder = rig, Path(tempfile.mkdtemp())
        self.address, self.data = free_address(), self.folder / "data"
        self.url = f"postgres://auditor@{self.address}/postgres"
        rig.cleanup.callback(shutil.rmtree, self.folder)
        if USER:
            shutil.chown(self.folder, USER)
        if copy_of:
            self.call("pg_basebackup", "-d", copy_of.url, "-D", self.data, "-R", "--checkpoint=fast", "--no-sync")
        else:
            self.call("initdb", "--no-sync", "--auth=trust", "--username=auditor", self.data)
        host, port = self.address.split(":")
        self.configure(listen_addresses=host, port=port, unix_socket_directories=self.folder, **settings)
        self.start()
        rig.cleanup.callback(lambda: (self.data / "postmaster.pid").exists() and self.crash())

    def call(self, program, *arguments):
        return run(PROGRAMS / program, *arguments, user=USER, cwd=self.folder)

    def configure(self, **settings):
        with (self.data / "postgresql.conf").open("a") as file:
            file.writelines(f"{name} = '{value}'\n" for name, value in settings.items())

    def install(self, name, text):
        (self.data / name).write_text(text)
        (self.data / name).chmod(0o600)
        if USER:
            shutil.chown(self.data / name, USER)

    def start(self):
        self.call("pg_ctl", "start", "--wait", "-D", self.data, "-l", self.folder / "log")

    def crash(self):
        self.call("pg_ctl", "stop", "--wait", "--mode=immediate", "-D", self.data)

    def restart(self):
        self.crash()
        self.start()

    def promote(self):
        self.call("pg_ctl", "promote", "--wait", "-D", self.data)

    def sql(self, script):
        psql = [PROGRAMS / "psql", self.url, "-qAtX", "--set=ON_ERROR_STOP=1"]
        script = f"SET synchronous_commit = local;\n{script}"
        return subprocess.run(psql, input=script, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()

    def dump(self):
        return self.call("pg_dump", "--clean", self.url)

    def synchronous_replica(self):
        replica = Postgres(self.rig, copy_of=self)
        self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'; SELECT pg_reload_conf()")
        eventually(lambda: self.sql("SELECT sync_state FROM pg_stat_replication") == "sync")
        return replica
