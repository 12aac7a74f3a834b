"""HTTPS, HTTP/2, tokens and proxies, against nginx."""

import contextlib
import json
import os
import select
import shutil
import socket
import socketserver
import threading

import pytest

from rig import AUDITOR, Quiet, eventually, free_address, get, run, wait_for

NEW_KEY = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2"]


def nginx(rig, server, http=""):
    """Gives its address, which stands for ADDRESS in the text."""
    address = free_address()
    temporary = "".join(f"{kind}_temp_path .;" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    config = f"""daemon off; master_process off; pid nginx.pid; events {{}}
        http {{ {temporary} log_format brief '$server_protocol $connection $gzip_ratio $status';
            access_log access.log brief; {http} server {{ root .; {server.replace("ADDRESS", address)} }} }}"""
    rig.spawn("nginx", "-p", rig.folder, "-c", rig.write("nginx.conf", config), "-e", "error.log")
    eventually(lambda: get(f"http://{address}")[0])
    return address


def logged(rig):
    return [line.split() for line in (rig.folder / "access.log").read_text().splitlines()]


@pytest.fixture
def https(rig):
    """The address of an nginx that has a certificate from a private CA and wants a token."""
    rig.published = rig.repository()
    rig.published.release(1)
    run("openssl", "req", "-x509", *NEW_KEY, "-subj", "/CN=ca", "-keyout", "ca.key", "-out", "ca.pem", cwd=rig.folder)
    leaf = "-subj /CN=leaf -CA ca.pem -CAkey ca.key -keyout leaf.key -out leaf.pem".split()
    extensions = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    run("openssl", "req", "-x509", *NEW_KEY, *leaf, *extensions, cwd=rig.folder)
    server = f"""listen ADDRESS ssl http2; ssl_certificate leaf.pem; ssl_certificate_key leaf.key;
        if ($http_authorization != "Bearer s3cret") {{ return 401; }}
        location /insecure/ {{ return 302 {rig.url}/timestamp.json; }}"""
    address = nginx(rig, server, "gzip on; gzip_types *; gzip_min_length 1;")
    rig.write("token", "s3cret\n")
    return address


def audit(rig, url, *flags, **options):
    return run(*rig.command("audit", *flags, url=url), cwd=rig.folder, **options)


def test_a_private_repository_over_http2(rig, https):
    url = f"https://{https}/metadata"
    assert "UnknownIssuer" in audit(rig, url, "--token-file=token", code=3)
    assert "401" in audit(rig, url, "--ca-file=ca.pem", code=3)
    audit(rig, url, "--ca-file=ca.pem", "--token-file=token")
    requests = [line[:3] for line in logged(rig)[-2:]]
    assert {(protocol, connection) for protocol, connection, _ in requests} == {("HTTP/2.0", requests[0][1])}
    assert all(ratio != "-" for _, _, ratio in requests)


def test_a_redirect_to_plain_http_is_refused(rig, https):
    assert "HTTPS to HTTP" in audit(rig, f"https://{https}/insecure", "--ca-file=ca.pem", "--token-file=token", code=3)


def test_the_proxy_variables_are_honoured(rig, https):
    seen = []

    class Proxy(Quiet):
        def do_CONNECT(self):
            seen.append((self.path, self.headers["Authorization"]))
            with socket.create_connection(https.split(":")) as upstream:
                self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
                threading.Thread(target=relay, args=(upstream, self.connection), daemon=True).start()
                relay(self.connection, upstream)

        def do_GET(self):
            seen.append(self.path)
            self.send_error(502)

    def relay(source, sink):
        shutil.copyfileobj(source.makefile("rb", 0), sink.makefile("wb", 0))

    proxy = rig.serve(Proxy)
    flags = ["--ca-file=ca.pem", "--token-file=token"]
    audit(rig, f"https://{https}/metadata", *flags, env=os.environ | {"HTTPS_PROXY": proxy})
    assert seen == [(https, None)]
    audit(rig, rig.url, env=os.environ | {"http_proxy": proxy, "NO_PROXY": "127.0.0.1"})
    assert len(seen) == 1
    audit(rig, rig.url, env=os.environ | {"http_proxy": proxy}, code=3)
    assert seen[1] == f"{rig.url}/2.root.json"
    audit(rig, f"https://{https}/metadata", *flags, env=os.environ | {"ALL_PROXY": proxy})
    assert seen[-1] == (https, None)


@pytest.mark.parametrize(
    ("name", "made", "code", "saying"),
    [
        ("IP:127.0.0.1", "-0d", 0, "counter-signed"),
        ("IP:127.0.0.1", "-9d", 3, "expired"),
        ("DNS:example.org", "-0d", 3, "subjectAltName"),
    ],
)
def test_a_self_signed_certificate_is_trusted_for_its_name_and_its_time(rig, name, made, code, saying):
    rig.repository().release(1)
    own = f"-subj /CN=own -keyout own.key -out own.pem -addext subjectAltName={name}".split()
    run("faketime", "-f", made, "openssl", "req", "-x509", *NEW_KEY, *own, cwd=rig.folder)
    url = f"https://{nginx(rig, 'listen ADDRESS ssl; ssl_certificate own.pem; ssl_certificate_key own.key;')}/metadata"
    assert saying in audit(rig, url, "--ca-file=own.pem", code=code)
    assert ("expired" if saying == "expired" else "its own if it is self-signed") in audit(rig, url, code=3)


def carry(client, address, is_silent=lambda: False):
    with client, contextlib.suppress(OSError), socket.create_connection(address.split(":")) as server:
        while data := (source := select.select([client, server], [], [])[0][0]).recv(1 << 16):
            if not is_silent():
                (server if source is client else client).sendall(data)


def listen(rig, converse):
    """Gives the address of a server that calls `converse` with each connection."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            converse(self.request)

    return rig.serve(Handler).removeprefix("http://")


@pytest.mark.parametrize("mirrors", [[], ["--mirror=no-such-folder"]])
def test_a_connection_that_goes_silent_is_replaced(rig, https, mirrors):
    connections, silent = [], []

    def firewall(client):
        connections.append(client)
        carry(client, https, lambda: client in silent)

    flags = ["--ca-file=ca.pem", "--token-file=token", "--timeout=1s", *mirrors]
    node = rig.node(*flags, url=f"https://{listen(rig, firewall)}/metadata", cwd=rig.folder)
    wait_for(f"{node}/signatures/{rig.published.release(2)}")
    silent.extend(connections)
    wait_for(f"{node}/signatures/{rig.published.release(3)}")
    assert logged(rig)[-1][0] == "HTTP/2.0"


@pytest.mark.parametrize("scheme", ["socks5", "socks5h"])
def test_a_socks_proxy(rig, https, scheme):
    asked = []

    def proxy(client):
        client.recv(64)
        client.sendall(bytes([5, 0]))
        asked.append(int.from_bytes(client.recv(300)[-2:]))
        client.sendall(bytes([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]))
        carry(client, https)

    env = os.environ | {"ALL_PROXY": f"{scheme}://{listen(rig, proxy)}"}
    audit(rig, f"https://{https}/metadata", "--ca-file=ca.pem", "--token-file=token", env=env)
    assert asked == [int(https.split(":")[1])]


@pytest.mark.parametrize("burst", ["", "burst=400 nodelay"])
def test_a_rate_limit_without_retry_after(rig, burst):
    repository = rig.repository()
    repository.release(1)
    names = sorted([f"role-{number}" for number in range(1000)], key=lambda name: name + ".json")
    listing = rig.write(
        "leaves", "".join(json.dumps({"name": name, "version": 1}) + "\n" for name in [*names, "targets"])
    )
    rig.write("key.pem", repository.signer.private_bytes.decode())
    run(AUDITOR, "publish", repository.folder, "--timestamp-key", rig.folder / "key.pem", "--leaves-from", listing)
    zone = "limit_req_zone $binary_remote_addr zone=all:1m rate=200r/s;"
    address = nginx(rig, f"listen ADDRESS; limit_req zone=all {burst};", zone)
    assert "1001 roles" in audit(rig, f"http://{address}/metadata")
    statuses = [line[3] for line in logged(rig)]
    assert 0 < statuses.count("503") < 2 * statuses.count("200")
