"""Several nodes as one auditor, on an ordinary day."""

import collections
import contextlib
import json
import os
import signal
import socket
import threading
import types
import urllib.request

import pytest

from cluster import leader_of, new_key
from rig import AUDITOR, SOURCE, Quiet, eventually, free_address, get, run, wait_for
from sigstore_layout import SigstoreLayout
from stock_clients import StockClient

OF_ONE_PROCESS = ("leader{", "polls_", "warnings_", "http_", "audit_duration", "fetched_", "source_errors_")


def configure(rig, cluster, names, top="", **options):
    tables = ""
    for name in names:
        if not (rig.folder / f"{name}.pem").exists():
            new_key(rig, f"{name}.pem")
        tables += f'[[repository]]\nname = "{name}"\nurls = ["{rig.url}"]\nroot = "metadata/1.root.json"\n'
        tables += f'key = "{name}.pem"\n{names[name]}\n'
    text = f'database = "{cluster.database.url}"\nnew_history = true\n{top}\n{tables}'
    return cluster.node_with(["--config", rig.write(f"config-{cluster.count}.toml", text)], **options)


def test_nodes_that_start_at_once_spread_the_repositories_and_hand_them_over(rig, cluster):
    digest, names = rig.repository().release(1), {f"r{number}": "" for number in range(12)}
    # No lease ends during this test.
    nodes = [configure(rig, cluster, names, 'lease = "1h"') for _ in range(3)]
    for node in [node.spawn() for node in nodes]:
        node.wait_until_ready()
    eventually(lambda: [node.total("leader") for node in nodes] == [4, 4, 4])
    for node in nodes:
        for name in names:
            wait_for(f"http://{node.address}/v1/repositories/{name}/signatures/{digest}")
    nodes[0].stop()
    eventually(lambda: [node.total("leader") for node in nodes[1:]] == [6, 6])
    nodes[1].stop(signal.SIGKILL)
    nodes[1].start()
    eventually(lambda: [node.total("leader") for node in nodes[1:]] == [6, 6])


def test_a_question_to_a_follower_wakes_the_leader_and_the_gauges_agree(rig, cluster):
    repository, exports = rig.repository(), [rig.folder / "export-1", rig.folder / "export-2"]
    first = repository.release(5)
    leader = cluster.node("--export", exports[0].as_uri(), interval="1h", lease="1h").start()
    leader.signs(first)
    follower = cluster.node("--export", exports[0].as_uri(), interval="1h", lease="1h").start()
    follower.signs(repository.release(6))
    follower.refuses(repository.release(4))
    assert follower.total("polls_total") == 0

    def shared(node):
        return {name: value for name, value in node.series().items() if not name.startswith(OF_ONE_PROCESS)}

    eventually(lambda: shared(leader) == shared(follower) and leader.total("export_lag_attestations") == 0)
    assert follower.total("open_incidents") == 1 and follower.total("source_timestamp_version") == 3
    assert follower.total("store_bytes") > 0
    assert "default-1 is acknowledged" in cluster.admin("incidents", "ack", "--all")
    eventually(lambda: leader.total("open_incidents") == follower.total("open_incidents") == 0)
    assert "VIOLATION" in run(AUDITOR, "status", "--state", follower.state)

    follower.stop()
    successor = cluster.node("--export", exports[1].as_uri(), interval="1h", lease="1h").start()
    last = repository.release(7)
    successor.signs(last)
    eventually((exports[0] / f"v1/repositories/default/signatures/{last}").exists)
    assert not exports[1].exists()
    leader.stop()
    eventually((exports[1] / f"v1/repositories/default/signatures/{last}").exists)


def test_a_node_with_another_key_or_policy_refuses_only_that_repository(rig, cluster):
    digest = rig.repository().release(1)
    first = configure(rig, cluster, {"default": "", "other": ""}).start()
    later = configure(rig, cluster, {"default": 'max_lifetime = "30d"', "other": ""}).start()
    assert "max_lifetime is 2592000s here and the default there" in later.log()
    assert "settings_version = 2" in later.log()
    assert later.answer(digest) == 503 and later.series()['local_error{repository="default"}'] == 1
    wait_for(f"http://{later.address}/v1/repositories/other/signatures/{digest}")
    first.signs(digest)
    assert [get(f"http://{node.address}/readyz")[0] for node in (first, later)] == [200, 503]
    assert f"key is {cluster.key} here" in cluster.audit(code=2)


def test_a_higher_settings_version_changes_the_key_for_all_nodes(rig, cluster):
    repository = rig.repository()
    first = repository.release(5)
    old = cluster.node(lease="1h").start()
    old.signs(first)
    key_file, key = new_key(rig, "next.pem")
    new = cluster.node("--settings-version=2", key=key_file, lease="1h").start()
    eventually(lambda: "restart this node" in old.log() and old.total("local_error") == 1)
    assert old.signs(repository.release(6))["keyid"] == new.json("key")["keyid"]
    old.refuses(repository.release(4))
    run(AUDITOR, "log", "verify", old.url, "--key", key)
    old.stop()
    assert "settings_version = 3" in run(*old.command(), code=2)


def test_a_leader_that_cannot_sign_gives_way(rig, cluster):
    repository, key, agent = rig.repository(), rig.folder / "id", rig.folder / "agent"
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
    rig.spawn("ssh-agent", "-D", "-a", agent)
    eventually(agent.exists)
    with_agent = {**os.environ, "SSH_AUTH_SOCK": str(agent)}
    run("ssh-add", key, env=with_agent)
    digest, public = repository.release(1), rig.folder / "id.pub"
    broken = cluster.node(key=public, lease="1h", env={**with_agent, "SSH_AUTH_SOCK": f"{agent}-gone"}).start()
    eventually(lambda: broken.total("local_error") == broken.total("leader") == 1)
    cluster.node(key=public, lease="1h", env=with_agent).start()
    broken.signs(digest)
    assert (broken.total("local_error"), broken.total("leader")) == (1, 0)


def test_a_client_that_changes_nodes_gets_nothing_older(rig, cluster):
    repository = rig.repository()
    repository.release(1)
    leader, follower = cluster.node().start(), cluster.node().start()
    for version in range(2, 12):
        leader.signs(repository.release(version))
        assert follower.json("metadata/timestamp.json")["signed"]["version"] == version


def test_a_node_that_stops_finishes_a_request_that_has_begun(rig, cluster):
    digest, node = rig.repository().release(1), cluster.node().start()
    host, port = node.address.split(":")
    with socket.create_connection((host, int(port))) as client:
        client.sendall(b"GET /v1/repositories/default/metadata/timestamp.json HTTP/1.1\r\n")
        node.signs(digest)
        node.process.terminate()
        eventually(lambda: get(node.url)[0] is None)
        client.sendall(b"Host: node\r\n\r\n")
        assert client.recv(100).startswith(b"HTTP/1.1 200")


def test_a_node_that_cannot_follow_serves_nothing_older(rig, cluster):
    repository = rig.repository()
    first = repository.release(5)
    leader = cluster.node(lease="1h").start()
    leader.signs(first)
    follower = cluster.node(lease="1h").start()
    follower.signs(first)
    # It then cannot record a commit, as with a full disk.
    obstacle = follower.state / "database/default.new"
    obstacle.mkdir()
    second = repository.release(6)
    leader.signs(second)
    assert (get(f"{follower.url}/metadata/timestamp.json")[0], follower.answer(first)) == (503, 503)
    obstacle.rmdir()
    follower.signs(second)


def test_an_export_that_hangs_holds_up_no_handover(rig, cluster):
    rig.repository().release(1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        bucket = {"AWS_ENDPOINT": f"http://127.0.0.1:{silent.getsockname()[1]}", "AWS_ALLOW_HTTP": "true"}
        env = {**bucket, "AWS_REGION": "none", "AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "secret"}
        names, top = {"a": "", "b": ""}, 'export = "s3://bucket/prefix"'
        first = configure(rig, cluster, names, top, env=env).start()
        with silent.accept()[0], silent.accept()[0]:
            second = configure(rig, cluster, names, top, env=env).start()
            eventually(lambda: second.total("leader") == 1)
            assert "trying again" not in first.log()


def test_audit_borrows_a_repository_from_a_running_node(rig, cluster):
    repository = rig.repository()
    first = repository.release(5)
    node = cluster.node(interval="1h", lease="1h").start()
    node.signs(first)
    repository.release(6)
    assert json.loads(cluster.audit("--json"))["audited"] == [2]
    node.refuses(repository.release(5))
    assert leader_of([node]).total("local_error") == 0


def start_the_shipped_proxy(rig, nodes):
    address, config = free_address(), (SOURCE / "deploy/cluster/nginx.conf").read_text()
    for number, node in enumerate(nodes, 1):
        config = config.replace(f"node-{number}:8470 resolve", node.address)
    config = config.replace("listen 8470", f"listen {address}").replace("resolver ", "# ")
    config = config.replace("/tmp/", f"{rig.folder}/").replace("/dev/stdout", "access.log")
    # All clients have one address here, and would otherwise never change nodes.
    config = config.replace("hash $client consistent;", "")
    rig.spawn("nginx", "-p", rig.folder, "-c", rig.write("nginx.conf", config), "-e", "stderr", "-g", "daemon off;")
    wait_for(f"http://{address}/readyz")
    return f"http://{address}/v1/repositories/default"


@pytest.mark.parametrize("name", ["python-tuf", "tuf-js"])
def test_clients_see_no_error_during_a_rolling_restart(rig, cluster, name):
    repository = rig.repository(SigstoreLayout)
    digest = repository.release(1)
    nodes = [cluster.node("--deep", lease="1h").start() for _ in range(2)]
    proxy, client = start_the_shipped_proxy(rig, nodes), StockClient(rig, name)
    wait_for(f"{proxy}/signatures/{digest}")
    outcomes, done = collections.Counter(), threading.Event()

    def ask():
        newest = 0
        while not done.is_set():
            status, body = get(f"{proxy}/metadata/timestamp.json")
            version = json.loads(body)["signed"]["version"] if status == 200 else newest
            outcomes.update([status, get(f"{proxy}/signatures/{digest}")[0]] + ["went back"] * (version < newest))
            newest = version

    def install():
        while not done.is_set():
            try:
                outcomes["installed" if client.install(f"{proxy}/metadata") else "empty"] += 1
            except Exception as error:
                outcomes[str(error)] += 1

    with contextlib.ExitStack() as threads:
        for thread in [threading.Thread(target=work) for work in (ask, ask, install)]:
            thread.start()
            threads.callback(thread.join)
        threads.callback(done.set)
        for node in nodes * 2:
            installs = outcomes["installed"]
            node.stop()
            later = repository.release(repository.version + 1)
            eventually(lambda later=later: get(f"{proxy}/signatures/{later}")[0] == 200)
            node.start()
            eventually(lambda installs=installs: outcomes["installed"] > installs or len(outcomes) > 2)
    assert set(outcomes) == {200, "installed"}, outcomes


def test_a_reload_changes_the_policy_and_moves_a_removed_repository(rig, cluster):
    repository = rig.repository()
    digest = repository.release(1)
    first, second = nodes = [configure(rig, cluster, {"default": ""}).start() for _ in range(2)]
    assert first.signs(digest) == second.signs(digest)

    def reload(node, settings, code=0):
        os.replace(configure(rig, cluster, settings).arguments[1], node.arguments[1])
        return run(AUDITOR, "config", "reload", "--state", node.state, code=code)

    assert "settings_version = 2" in reload(first, {"default": "max_version_jump = 5"}, code=2)
    changed = {"default": "max_version_jump = 5\nsettings_version = 2", "other": ""}
    reload(first, changed)
    eventually(lambda: second.total("local_error") == 1)
    second.signs(repository.release(2))
    reload(second, changed)
    eventually(lambda: first.total("local_error") == second.total("local_error") == 0)
    eventually(lambda: [node.total("leader") for node in nodes] == [1, 1])
    reload(first, {"other": ""})
    digest = repository.release(3)
    second.signs(digest)
    wait_for(f"http://{first.address}/v1/repositories/other/signatures/{digest}")
    repository.release(99)
    eventually(lambda: "max_version_jump" in wait_for(second.url))


def test_the_proxy_passes_over_a_paused_node(rig, cluster):
    digest = rig.repository().release(1)
    nodes = [cluster.node(lease="1h").start() for _ in range(2)]
    proxy = start_the_shipped_proxy(rig, nodes)
    assert nodes[0].signs(digest) == nodes[1].signs(digest)
    nodes[0].process.send_signal(signal.SIGSTOP)
    for _ in range(2):
        assert urllib.request.urlopen(f"{proxy}/metadata/timestamp.json", timeout=30).status == 200


def test_the_proxy_tells_the_clients_of_a_tls_proxy_apart(rig):
    seen = []

    class Recorder(Quiet):
        def do_GET(self):
            seen.append(self.headers["X-Forwarded-For"])
            self.send_response(200)
            self.end_headers()

    node = types.SimpleNamespace(address=rig.serve(Recorder).removeprefix("http://"))
    proxy = start_the_shipped_proxy(rig, [node, node])
    for client in ["192.0.2.1", "192.0.2.2"]:
        urllib.request.urlopen(urllib.request.Request(proxy, headers={"X-Forwarded-For": client})).close()
    assert seen[-3:] == ["127.0.0.1", "192.0.2.1", "192.0.2.2"]


def test_a_leader_that_cannot_take_the_history_over_says_so(rig, cluster):
    digest, inbox = rig.repository().release(1), rig.write("inbox", "")
    node = cluster.node("--notify-command", f"cat >> {inbox}", "--notify-after=1ms").start()
    node.signs(digest)
    node.stop()
    inbox.write_text("")
    cluster.database.sql("UPDATE tuf_auditor_pages SET bytes = 'x'")
    node.start()
    eventually(lambda: "own machine" in inbox.read_text() and "no_signature" in inbox.read_text())
