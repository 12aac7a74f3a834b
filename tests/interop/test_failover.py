"""A database that is down, replaced by a replica, or loaded from an old dump."""

import os
import signal
import time

import pytest

from cluster import leader_of, new_key
from postgres import Postgres
from relay import Relay
from rig import AUDITOR, eventually, get, run, wait_for

COUNT_THE_LOG = "SELECT count(*) FROM tuf_auditor_records WHERE substr(key, 1, 4) = 'log/'"


def both(primary, replica):
    return f"postgres://auditor@{primary.address},{replica.address}/postgres"


def dump_of_the_rows(database):
    """Loading it leaves the tables in place, so only a node that saw a later commit can tell."""
    tables = database.sql("SELECT string_agg(tablename, ', ') FROM pg_tables WHERE schemaname = 'public'")
    return f"TRUNCATE {tables};\n{database.call('pg_dump', '--data-only', database.url)}"


def as_a_plain_user(server):
    return server.url.replace("auditor@", "plain@")


def has_stopped(node):
    eventually(lambda: "went back" in node.log())
    return eventually(lambda: (node.total("local_error"), node.total("leader")) == (1, 0))


def test_every_node_serves_the_last_release_without_the_database(rig, cluster, database):
    repository = rig.repository()
    first, relay = repository.release(5), Relay(rig, database)
    leader = cluster.node("--deep", lease="5s").start()
    leader.signs(first)
    follower = cluster.node("--deep", lease="5s", database=relay.url).start()
    last = repository.release(6)
    eventually(lambda: follower.total("served_version") == 2 and follower.json("checkpoint")["signed"]["sequence"] == 2)
    polls = leader.total("polls_total")
    eventually(lambda: leader.total("polls_total") > polls + 10)

    # One node's connections go silent, and the other's are closed.
    relay.flows.clear()
    database.crash()
    later = repository.release(7)
    for node in (leader, follower):
        eventually(lambda node=node: node.total("local_error") == 1)
        assert (node.answer(last), node.answer(later)) == (200, 503)
        assert node.json("metadata/timestamp.json")["signed"]["version"] == 2
        for name in ["1.root.json", "1.snapshot.json", "2.snapshot.json", "6.targets.json"]:
            assert get(f"{node.url}/metadata/{name}") == (200, (repository.folder / name).read_text())
    database.start()
    relay.mend()
    for node in (leader, follower):
        node.signs(later)
        eventually(lambda node=node: node.total("local_error") == 0)


def test_a_synchronous_replica_loses_nothing(rig, cluster, database):
    repository, replica = rig.repository(), database.synchronous_replica()
    first = repository.release(1)
    nodes = [cluster.node(database=both(database, replica)).start() for _ in range(2)]
    signatures = {first: nodes[0].signs(first)}
    for version in range(2, 6):
        digest = repository.release(version)
        signatures[digest] = nodes[version % 2].signs(digest)

    # While the replica is away, nothing can be committed, so nothing more is served.
    replica.crash()
    unconfirmed = repository.release(6)
    eventually(lambda: database.sql("SELECT 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'"))
    assert all(node.answer(unconfirmed) != 200 for node in nodes)
    # An attempt that has been given up must not keep its connection.
    eventually(lambda: (database.folder / "log").read_text().count("due to lock timeout") >= 3)
    assert all("synchronous replica" in node.log() and node.total("local_error") == 1 for node in nodes)
    database.crash()
    replica.start()
    replica.promote()
    for node in nodes:
        node.signs(unconfirmed)
        assert all(node.signs(digest) == signature for digest, signature in signatures.items())
        assert "went back" not in node.log()
    nodes[0].refuses(repository.release(5))


def test_a_commit_that_only_the_primary_has_is_not_served(rig, cluster, database):
    repository, replica, relay = rig.repository(), database.synchronous_replica(), Relay(rig, database)
    first = repository.release(1)
    # With this lease, neither notices for a long time that the replica is away.
    leader = cluster.node(database=relay.url, lease="1h").start()
    leader.signs(first)
    follower = cluster.node(database=both(database, replica), lease="1h").start()
    relay.before_the_next_signature = replica.crash
    unconfirmed = repository.release(2)
    # A commit shows once its wait is cut short, as a restart of the primary also does.
    stop_waiting = "SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep';"
    eventually(lambda: database.sql(stop_waiting + COUNT_THE_LOG).endswith("\n2"))
    assert follower.answer(unconfirmed) != 200
    leader.stop(signal.SIGKILL)
    database.crash()
    replica.start()
    replica.promote()
    assert replica.sql(COUNT_THE_LOG) == "1"
    eventually(lambda: follower.total("local_error") == 0 and follower.answer(first) == 200)
    assert "went back" not in follower.log()


def test_nothing_is_signed_after_a_lagging_replica_until_the_key_is_changed(rig, cluster, database):
    repository = rig.repository()
    first, replica = repository.release(1), Postgres(rig, copy_of=database)
    nodes = [cluster.node(database=both(database, replica)).start() for _ in range(2)]
    nodes[0].signs(first)
    eventually(lambda: (lsn := database.sql("SELECT pg_current_wal_flush_lsn()")) and replayed(replica, lsn))
    replica.crash()
    lost = repository.release(9)
    signature = [node.signs(lost) for node in nodes][0]
    database.crash()
    rollback = repository.release(2)
    replica.start()
    replica.promote()

    for node in nodes:
        assert has_stopped(node) and node.answer(rollback) != 200 and node.signs(lost) == signature
    cluster.database = replica
    # Not even a node that never saw the lost commit.
    assert "went back" in run(*cluster.node().command(), code=2)
    nodes[0].stop()
    assert "lacks commit" in run(*nodes[0].command(), code=2)
    assert replica.sql(COUNT_THE_LOG) == "1"

    key_file, key = new_key(rig, "next.pem")
    nodes[0].arguments = [*cluster.flags(key=key_file), "--settings-version=2"]
    honest = repository.release(10)
    nodes[0].start().signs(honest)
    eventually(lambda: nodes[0].json("checkpoint")["signed"]["sequence"] == 2)
    run(AUDITOR, "log", "verify", nodes[0].url, "--key", key)


def replayed(replica, lsn):
    return eventually(lambda: replica.sql(f"SELECT pg_last_wal_replay_lsn() >= '{lsn}'") == "t")


def test_an_old_dump_is_noticed_when_the_counts_have_drawn_level(rig, cluster, database):
    repository = rig.repository()
    first = repository.release(1)
    witness = cluster.node().start()
    witness.signs(first)
    wait_for(f"{witness.url}/checkpoint")
    dump = dump_of_the_rows(database)
    witness.signs(repository.release(9))
    witness.stop(signal.SIGKILL)
    generation = database.sql("SELECT generation FROM tuf_auditor_repositories")

    database.sql(dump)
    forked = repository.release(2)
    unaware = cluster.node().start()
    unaware.signs(forked)
    assert leader_of([unaware]) and database.sql("SELECT generation FROM tuf_auditor_repositories") == generation
    assert "went back" in run(*witness.command(), code=2)
    assert has_stopped(unaware)
    assert "went back" in cluster.audit(code=2)


def test_a_node_that_starts_on_an_old_dump_waits_for_a_slow_witness(rig, cluster, database):
    repository = rig.repository()
    repository.release(1)
    cluster.audit()
    dump = dump_of_the_rows(database)
    witness = cluster.node().start()
    witness.signs(repository.release(9))
    witness.process.send_signal(signal.SIGSTOP)
    # Its transaction must not hold up the load.
    database.restart()
    database.sql(dump)
    repository.release(2)
    unaware = cluster.node(lease="1h").spawn()
    time.sleep(0.7)
    witness.process.send_signal(signal.SIGCONT)
    eventually(lambda: "went back" in unaware.log())
    assert database.sql(COUNT_THE_LOG) == "1"


def test_a_key_signs_again_once_the_database_has_the_lost_commit(rig, cluster, database):
    repository, backup = rig.repository(), rig.folder / "backup"
    repository.release(5)
    cluster.audit()
    cluster.admin("backup", backup)
    database.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    assert "went back" in cluster.audit(code=2)
    cluster.admin("restore", backup, "--keep-key")
    repository.release(4)
    assert "fell from version 5 to 4" in cluster.audit(code=1)


def test_an_emptied_database_starts_no_new_history_under_the_old_key(rig, cluster, database):
    rig.repository().release(5)
    cluster.audit()
    database.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    assert "went back" in cluster.audit(code=2)
    cluster.audit(key=new_key(rig, "next.pem")[0])


def test_a_cancelled_wait_for_the_replica_confirms_nothing(rig, cluster, database):
    repository, replica = rig.repository(), database.synchronous_replica()
    database.sql("ALTER USER auditor SET client_min_messages = error")
    node = cluster.node(lease="1h").start()
    node.signs(repository.release(1))
    # It stays connected, so the commit that waits is the signature's, and not the record of the replicas.
    receiver = int(replica.sql("SELECT pid FROM pg_stat_wal_receiver"))
    os.kill(receiver, signal.SIGSTOP)
    digest = repository.release(2)

    def cancel_and_count():
        database.sql("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
        assert node.answer(digest) != 200
        return "has not confirmed a commit" in node.log()

    try:
        eventually(cancel_and_count)
        for _ in range(20):
            cancel_and_count()
    finally:
        os.kill(receiver, signal.SIGCONT)
    node.signs(digest)


@pytest.mark.parametrize("user", ["superuser", "plain user"])
@pytest.mark.parametrize("replica_is", ["synchronous", "asynchronous", "beside a synchronous one"])
def test_the_database_alone_shows_whether_a_failover_may_have_lost_commits(rig, cluster, database, replica_is, user):
    repository, backup = rig.repository(), rig.folder / "backup"
    database.sql("CREATE USER plain; GRANT CREATE ON SCHEMA public TO plain")
    url_of = as_a_plain_user if user == "plain user" else lambda server: server.url
    replica = database.synchronous_replica() if replica_is == "synchronous" else Postgres(rig, copy_of=database)
    if replica_is == "beside a synchronous one":
        Postgres(rig, copy_of=database, cluster_name="near")
        database.sql("ALTER SYSTEM SET synchronous_standby_names = near; SELECT pg_reload_conf()")
        eventually(lambda: database.sql("SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync'") == "1")
    first = repository.release(5)
    node = cluster.node(database=url_of(database)).start()
    node.signs(first)
    replayed(replica, database.sql("SELECT pg_current_wal_flush_lsn()"))
    node.stop(signal.SIGKILL)
    database.crash()
    replica.promote()
    repository.release(6)

    # Its state directory is empty.
    if replica_is == "synchronous":
        cluster.audit(database=url_of(replica))
        return
    assert "not known to have been synchronous" in cluster.audit(database=url_of(replica), code=2)
    barred = cluster.node(database=url_of(replica)).start()
    assert (barred.answer(first), get(f"{barred.url}/metadata/timestamp.json")[0]) == (503, 503)
    barred.stop()
    run(AUDITOR, "backup", backup, "--database", replica.url)
    cluster.audit("--settings-version=2", database=url_of(replica), key=new_key(rig, "next.pem")[0])

    # The operator knows that the replica had everything.
    state = rig.folder / "moved"
    run(AUDITOR, "restore", backup, "--state", state, "--keep-key")
    run(AUDITOR, "audit", rig.url, "--state", state, "--key", cluster.key_file)


def test_a_dump_signs_nothing_under_the_old_key_although_no_node_saw_more(rig, cluster, database):
    rig.repository().release(5)
    cluster.audit()
    database.restart()
    cluster.audit()
    database.sql(database.dump())
    assert "loaded from a dump" in cluster.audit(code=2)
