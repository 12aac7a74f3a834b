"""Connection strings beside psql, and a pooler in between."""

import itertools
import os
import socket
import subprocess

import pytest

from postgres import USER
from rig import AUDITOR, eventually, free_address, run


@pytest.fixture
def agree(rig, cluster):
    """Says whether psql connects, once the auditor has done the same."""
    rig.repository().release(1)
    cluster.audit()

    def agree(text, **variables):
        env = {**os.environ, "HOME": str(rig.folder), **variables}
        ours, theirs = (
            subprocess.run([*command, text], cwd=rig.folder, env=env, capture_output=True, text=True, timeout=60)
            for command in ([AUDITOR, "status", "--database"], ["psql", "-wc", ""])
        )
        assert (ours.returncode == 0) == (theirs.returncode == 0), (text, variables, ours.stderr, theirs.stderr)
        return theirs.returncode == 0

    return agree


@pytest.fixture
def certificates(rig, database):
    """leaf and old, which has version 1, are from the authority ca. other is self-signed. auditor is a client's."""
    request = ["openssl", "req", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    name, issued = ["-addext", "subjectAltName=IP:127.0.0.1"], ["-CA", "ca.pem", "-CAkey", "ca.key"]
    leaf = ["-x509", *name, *issued, "-addext", "basicConstraints=CA:FALSE"]
    for stem, more in [("ca", ["-x509"]), ("other", ["-x509", *name]), ("leaf", leaf), ("old", []), ("auditor", [])]:
        run(*request, "-subj", f"/CN={stem}", "-keyout", f"{stem}.key", "-out", f"{stem}.pem", *more, cwd=rig.folder)
        if not more:
            run("openssl", "x509", "-req", "-in", f"{stem}.pem", *issued, "-out", f"{stem}.pem", cwd=rig.folder)
            assert "Version: 1" in run("openssl", "x509", "-text", "-in", f"{stem}.pem", cwd=rig.folder)

    def use(stem, rule="hostssl all all 127.0.0.1/32 trust", **settings):
        for name, file in [("server.crt", f"{stem}.pem"), ("server.key", f"{stem}.key"), ("root.crt", "ca.pem")]:
            database.install(name, (rig.folder / file).read_text())
        database.install("pg_hba.conf", rule + "\n")
        database.configure(ssl="on", ssl_ca_file="root.crt", **settings)
        database.restart()

    return use


def test_each_form_of_an_address(rig, database, agree):
    port, folder, closed = database.address.split(":")[1], database.folder, free_address()
    silent = rig.cleanup.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    for text, variables, connects in [
        (f"postgresql://auditor@127.0.0.1/postgres?port={port}", {}, True),
        (f"postgres://auditor@127.0.0.1:1/absent?port={port}&dbname=postgres", {}, True),
        (f"postgres://auditor@localhost:{port}/postgres?target_session_attrs=primary", {}, True),
        (f"{database.url}?target_session_attrs=standby", {}, False),
        (f"{database.url}?keepalives_count=3&client_encoding=UTF8&gssencmode=disable&application_name=a%20b", {}, True),
        (f"{database.url}?colour=red", {}, False),
        (f"{database.url}?connect_timeout=soon", {}, False),
        (f"{database.url}?ssl=true", {}, False),
        (f"postgres://auditor@/postgres?host={folder}&port={port}&sslmode=require", {}, True),
        (f"postgres://auditor@{str(folder).replace('/', '%2F')}:{port}/postgres", {}, True),
        (f"postgres://auditor@{closed},127.0.0.1:{silent},{database.address}/postgres?connect_timeout=2", {}, True),
        (
            f"host=127.0.0.1 port = {port}  user='auditor' dbname=post\\gres application_name='it\\'s' password=''",
            {},
            True,
        ),
        (f"hostaddr=127.0.0.1 port={port} user=auditor dbname=postgres", {}, True),
        (f"host=127.0.0.1,127.0.0.1 port=1,2,{port} user=auditor dbname=postgres", {}, False),
        ("postgres://127.0.0.1", {"PGUSER": "auditor", "PGPORT": port, "PGDATABASE": "postgres"}, True),
        ("postgres:///postgres", {"PGUSER": "auditor", "PGPORT": port, "PGHOST": str(folder)}, True),
        (database.url, {"PGUSER": "absent", "PGPORT": "1", "PGDATABASE": "absent", "PGHOST": "/absent"}, True),
        (database.url, {"PGSSLMODE": "require"}, False),
        (f"postgres://{database.address}/postgres", {"PGUSER": "absent"}, False),
    ]:
        assert agree(text, **variables) == connects, text
    several = f"postgres://absent@{closed},{database.address},127.0.0.1:{silent}/postgres?connect_timeout=1"
    said = run(AUDITOR, "status", "--database", several, code=2)
    assert all(cause in said for cause in ["refused", '"absent" does not exist', "connect_timeout"]), said


def test_each_line_of_a_password_file(rig, database, agree):
    database.sql(r"ALTER USER auditor PASSWORD 'a:b\c'")
    database.install("pg_hba.conf", "host all all 127.0.0.1/32 scram-sha-256\n")
    database.restart()
    right = r"a\:b\\c"
    for text, mode, connects in [
        (f"# comment\nother:*:*:*:wrong\n{database.address}:postgres:auditor:{right}\r\n", 0o600, True),
        (f"*:*:*:*:{right}", 0o600, True),
        (f"*:*:*:*:{right}", 0o640, False),
        (f"*:*:*:*:wrong\n*:*:*:*:{right}", 0o600, False),
        (f"*:1:*:*:{right}\n*:*:other:*:{right}\n*:*:*:other:{right}\n*:*:*:*", 0o600, False),
    ]:
        rig.write(".pgpass", text).chmod(mode)
        assert agree(database.url) == connects, text
    rig.write("other", f"*:*:*:*:{right}").chmod(0o600)
    assert agree(database.url, PGPASSFILE="other") and agree(f"{database.url}?passfile=other")
    assert not agree(database.url, PGPASSFILE="other", PGPASSWORD="wrong")


def test_each_sslmode_takes_the_servers_that_psql_takes(database, agree, certificates):
    port, taken = database.address.split(":")[1], set()
    modes = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"]
    for certificate in ["leaf", "other"]:
        certificates(certificate)
        for host, mode, root in itertools.product(["127.0.0.1", "wrong.invalid"], modes, ["", "ca.pem", "other.pem"]):
            query = f"hostaddr=127.0.0.1&sslmode={mode}&sslrootcert={root}"
            taken.add(agree(f"postgres://auditor@{host}:{port}/postgres?{query}"))
    assert taken == {True, False}
    certificates("leaf", "hostnossl all all 127.0.0.1/32 trust")
    assert [agree(f"{database.url}?sslmode={mode}") for mode in modes[:4]] == [True, True, True, False]


def test_certificates_of_version_1_and_of_clients(rig, database, agree, certificates):
    for newest in ["TLSv1.2", "TLSv1.3"]:
        certificates("old", ssl_max_protocol_version=newest)
        assert agree(database.url) and agree(f"{database.url}?sslmode=require")
    checked = f"{database.url}?sslmode=verify-ca&sslrootcert={rig.folder}/ca.pem"
    assert "version 3" in run(AUDITOR, "status", "--database", checked, code=2)

    certificates("leaf", "hostssl all all 127.0.0.1/32 cert")
    assert not agree(checked) and not agree(f"{checked}&sslcert=old.pem&sslkey=old.key")
    assert not agree(f"{checked}&sslcert=auditor.pem&sslkey=old.key")
    assert agree(f"{checked}&sslcert=auditor.pem&sslkey=auditor.key")
    (rig.folder / ".postgresql").mkdir()
    for stem, name in [("auditor.pem", "postgresql.crt"), ("auditor.key", "postgresql.key"), ("ca.pem", "root.crt")]:
        (rig.folder / stem).rename(rig.folder / ".postgresql" / name)
    assert agree(f"{database.url}?sslmode=verify-full")


def test_nodes_work_through_pgbouncer_in_transaction_mode(rig, cluster, database):
    (host, port), address = database.address.split(":"), free_address()
    (database.folder / "users").write_text('"auditor" ""\n')
    (database.folder / "pgbouncer.ini").write_text(
        f"[databases]\n* = host={host} port={port}\n[pgbouncer]\nlisten_addr = {host}\n"
        f"listen_port = {address.split(':')[1]}\nunix_socket_dir =\nauth_type = trust\nauth_file = users\n"
        "pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n"
    )
    rig.spawn("pgbouncer", "-q", "pgbouncer.ini", cwd=database.folder, user=USER)
    url, repository = f"postgres://auditor@{address}/postgres", rig.repository()
    eventually(lambda: subprocess.run(["psql", "-c", "", url], capture_output=True).returncode == 0)
    repository.release(1)
    nodes = [cluster.node(database=url).start() for _ in range(2)]
    for version in range(2, 6):
        digest = repository.release(version)
        assert nodes[0].signs(digest) == nodes[1].signs(digest)
    nodes.pop(0).stop()
    nodes[0].refuses(repository.release(4))
    run(AUDITOR, "backup", rig.folder / "backup", "--database", url)
    assert "cannot use" not in nodes[0].log()
