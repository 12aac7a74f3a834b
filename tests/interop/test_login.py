"""An auditor behind the shipped nginx, with TLS and a login."""

import json
import socket

from rig import AUDITOR, SOURCE, eventually, free_address, run, wait_for


def start_the_proxy(rig):
    request = ["openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=auditor"]
    files = ["-keyout", "certificate.key", "-out", "certificate.pem"]
    run(*request, "-addext", "subjectAltName=IP:127.0.0.1", *files, cwd=rig.folder)
    rig.write("users", "me:" + run("openssl", "passwd", "-6", "sesame"))
    address, server = free_address(), (SOURCE / "deploy/login/nginx.conf").read_text()
    server = server.replace("443", address).replace("127.0.0.1:8470", rig.address)
    scratch = "".join(f"{kind}_temp_path {kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    config = f"daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {scratch}\n{server} }}"
    file = rig.write("nginx.conf", config.replace("/etc/tuf-auditor", str(rig.folder)))
    rig.spawn("nginx", "-p", rig.folder, "-c", file, "-e", "stderr")

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", int(address.split(":")[1]))) == 0

    eventually(listens)
    return f"https://{address}/v1/repositories/default"


def test_the_auditors_file_a_peer_and_log_verify_log_in(rig):
    repository = rig.repository()
    digest, node = repository.release(5), rig.node()
    wait_for(f"{node}/signatures/{digest}")
    url, login = start_the_proxy(rig), rig.write("login", "me:sesame\n")
    file = rig.auditors_file(url, node)
    verify = [AUDITOR, "verify", repository.folder / "timestamp.json", "--auditors", file]
    file.write_text('ca_file = "certificate.pem"\n' + file.read_text())
    assert "401 Unauthorized; check the login" in run(*verify, code=1)
    file.write_text(file.read_text() + 'basic_auth_file = "login"\n')
    run(*verify, "--max-age=1h")
    wait_for(rig.node("--auditors", file, state="behind") + "/metadata/timestamp.json")

    key = json.loads(wait_for(f"{node}/key"))["key"]["keyval"]["public"]
    log = [AUDITOR, "log", "verify", url, "--key", key, "--ca-file", rig.folder / "certificate.pem"]
    assert "401" in run(*log, code=1)
    run(*log, "--basic-auth-file", login)

    # Only the peer can tell a new auditor that this is a rollback.
    repository.release(4)
    config = f'state = "new"\nca_file = "certificate.pem"\n[[repository]]\nurls = ["{rig.url}"]\n'
    config += f'root = "metadata/1.root.json"\npeers = [{{ url = "{url}", basic_auth_file = "login" }}]\n'
    assert "fell from version 5 to 4" in run(AUDITOR, "audit", "--config", rig.write("config.toml", config), code=1)
