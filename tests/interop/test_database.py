"""Reaching the database, and moving a history to it and back."""

import gzip
import os
import subprocess

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from cluster import Node
from rig import AUDITOR, SOURCE, run

PASSWORD = "correct horse@battery"


def test_the_store_and_the_binary_pass_their_own_tests_on_postgresql(database):
    env = {**os.environ, "TUF_AUDITOR_TEST_DATABASE": database.url}
    database.configure(max_connections=300)
    database.restart()
    for cases in (["--lib", "store::"], ["--test", "cli", "--", "--test-threads=8"]):
        subprocess.run(["cargo", "test", "--locked", "--quiet", *cases], cwd=SOURCE, env=env, check=True)
    schemas = database.sql("SELECT count(*) FROM pg_tables WHERE tablename = 'tuf_auditor_repositories'")
    assert int(schemas) > 100 and int(database.sql("SELECT count(*) FROM tuf_auditor_repositories")) > 10


def test_each_failure_names_its_cause_and_never_the_password(rig, cluster, database):
    rig.repository().release(1)
    database.sql(f"CREATE USER guest PASSWORD '{PASSWORD}'")
    database.install("pg_hba.conf", "host all auditor 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256\n")
    database.restart()
    guest, file = database.url.replace("auditor@", "guest@"), rig.write("password", PASSWORD + "\r\n")

    def fails(cause, *flags, url=guest):
        message = cluster.audit(*flags, database=url, code=2)
        assert cause in message and database.address in message and "horse" not in message, message

    assert "holds no auditor state" in cluster.admin("status", code=2)
    fails("give one with --database-password-file")
    fails("password authentication failed", url=guest.replace("guest@", "guest:wrong%20horse@"))
    fails("lacks rights", "--database-password-file", file)
    fails("create it", url=database.url + "-absent")
    database.sql("GRANT CREATE ON SCHEMA public TO guest")
    cluster.audit("--database-password-file", file, database=guest)
    cluster.audit(database=guest, env={**os.environ, "PGPASSWORD": PASSWORD})
    cluster.audit(database=guest.replace("guest@", "guest:correct%20horse%40battery@"))
    database.sql("REVOKE UPDATE ON tuf_auditor_repositories FROM guest")
    fails("lacks rights", "--database-password-file", file)
    database.sql("UPDATE tuf_auditor_format SET format = 4")
    fails("upgrade tuf-auditor", url=database.url)
    assert "upgrade tuf-auditor" in cluster.admin("backup", "-", code=2)
    database.crash()
    fails("check that it is running")

    secret = {**os.environ, "TUF_AUDITOR_DATABASE": "postgres://me:horse@a"}
    assert "horse" not in run(AUDITOR, "run", "--help", env=secret) + run(AUDITOR, "status", "--help", env=secret)
    assert "horse" not in run(AUDITOR, "status", "postgres://me:horse@a", code=2)
    config = rig.write("config.toml", 'database = "postgres://me:horse@a\n')
    assert "horse" not in run(AUDITOR, "config", "check", config, code=2)


def test_the_tables_of_format_2_go_on(rig, database):
    """The dump is of `2-tree.tar.gz`, restored and audited once by the release with format 2, under the key below."""
    run("tar", "-xzf", SOURCE / "tests/formats/2-tree.tar.gz", "-C", rig.folder, "metadata")
    database.sql(gzip.decompress((SOURCE / "tests/formats/2-tree.sql.gz").read_bytes()).decode())
    pem = Ed25519PrivateKey.from_private_bytes(b"\3" * 32).private_bytes(
        Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()
    )
    key, place = rig.write("key.pem", pem.decode()), ["--database", database.url]
    key.chmod(0o600)
    assert "default-2" in run(AUDITOR, "incidents", "list", *place)
    assert database.sql("SELECT format FROM tuf_auditor_format") == "2"
    audit = rig.command(
        "audit", *place, "--key", key, "--accept-clock", "--leaves=listing", url=rig.folder / "metadata"
    )
    printed = run(*audit, code=1)
    assert "upgraded the history to format 3" in printed and "from version 5 to 3" in printed
    assert database.sql("SELECT format FROM tuf_auditor_format") == "3"
    for incident in ["default-1", "default-2"]:
        proof = rig.write("proof.json", run(AUDITOR, "incidents", "export", incident, *place))
        run(AUDITOR, "evidence", "verify", proof, "--root", rig.folder / "metadata/1.root.json")


def test_the_key_is_needed_and_never_stored(rig, cluster, database):
    rig.repository().release(1)
    audit = rig.command("audit", "--database", database.url)
    assert "has no key" in run(*audit, code=2)
    assert "--new-history" in run(*audit, "--key", cluster.key_file, code=2)
    cluster.audit()
    assert "also the key of repository default" in cluster.audit("--name=other", code=2)
    der = subprocess.check_output(["openssl", "pkey", "-in", cluster.key_file, "-outform", "DER"])
    forms = [der[-32:], der[-32:].hex().encode(), cluster.key_file.read_bytes().splitlines()[1]]
    dump = database.dump()
    assert cluster.key in dump and not any(form.hex() in dump or form in dump.encode() for form in forms)


def test_a_history_moves_to_the_database_and_back_under_one_key(rig, cluster):
    repository, backup, signatures = rig.repository(), rig.folder / "backup", {}
    on_disk = [rig.url, "--root", repository.folder / "1.root.json", "--key", cluster.key_file, "--interval=100ms"]

    def carries_on(node, version):
        digest = repository.release(version)
        signatures[digest] = node.start().signs(digest)
        node.refuses(repository.release(version - 1))
        assert all(node.signs(digest) == signature for digest, signature in signatures.items())
        assert f"{len(signatures)} attestation" in run(AUDITOR, "log", "verify", node.url, "--key", cluster.key)
        proof = rig.write("proof.json", run(AUDITOR, "incidents", "export", "default-1", "--state", node.state))
        run(AUDITOR, "evidence", "verify", proof, "--root", repository.folder / "1.root.json")
        node.stop()

    alone = Node(rig, "alone", [*on_disk, "--new-history"])
    carries_on(alone, 5)
    # Without the move, the database would start again under a key that has signed.
    shared = Node(rig, "alone", [*cluster.flags(), "--interval=100ms"])
    assert "move it there" in run(*shared.command(), code=2)
    run(AUDITOR, "backup", backup, "--state", alone.state)
    cluster.admin("restore", backup, "--keep-key")
    assert "never overwritten" in cluster.admin("restore", backup, code=2)
    carries_on(shared, 7)
    assert "has gone on in a database" in run(*alone.command(), code=2)

    cluster.admin("backup", backup)
    back = Node(rig, "back", on_disk)
    # A flag outranks the variable.
    restore = [AUDITOR, "restore", backup, "--keep-key", "--state", back.state]
    run(*restore, env={"TUF_AUDITOR_DATABASE": cluster.database.url})
    carries_on(back, 9)
    assert len(run(AUDITOR, "incidents", "list", "--json", "--state", back.state).splitlines()) == 3


def test_freed_pages_go_after_a_delay(rig, cluster, database):
    repository = rig.repository()
    for version in range(1, 6):
        repository.release(version)
        cluster.audit()
    count = "SELECT count(freed_at), count(*) - count(freed_at) FROM tuf_auditor_pages"
    freed, in_use = map(int, database.sql(count).split("|"))
    assert freed > 0
    database.sql("UPDATE tuf_auditor_pages SET freed_at = freed_at - interval '11 minutes'")
    cluster.audit()
    assert database.sql(count) == f"0|{in_use}"
    repository.release(4)
    cluster.audit(code=1)
