"""Export to an S3-compatible server."""

import json
import os
import shutil
import signal
import threading

import boto3
import pytest

from bucket import Bucket
from rig import AUDITOR, Quiet, eventually, free_address, get, run, wait_for


def test_a_bucket_takes_the_place_of_the_node(rig):
    address = free_address()
    endpoint = f"http://{address}"
    # With a fixed endpoint and credentials, neither side asks for instance metadata.
    aws = {
        "AWS_ENDPOINT": endpoint,
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
    }
    repository = rig.repository()
    first, node = repository.release(1), rig.node("--export=s3://audits/public", env=os.environ | aws)
    wait_for(f"{node}/signatures/{first}")
    wait_for(f"{node}/signatures/{repository.release(2)}")
    assert 'export_lag_attestations{repository="default"} 2' in get(f"http://{rig.address}/metrics")[1]

    rig.spawn("moto_server", "-H", "127.0.0.1", "-p", address.split(":")[1])
    wait_for(endpoint)
    s3 = boto3.client("s3", "us-east-1", endpoint_url=endpoint, aws_access_key_id="test", aws_secret_access_key="test")
    s3.create_bucket(Bucket="audits")
    anyone = {"Effect": "Allow", "Principal": "*", "Action": "s3:*", "Resource": "arn:aws:s3:::audits/*"}
    s3.put_bucket_policy(Bucket="audits", Policy=json.dumps({"Version": "2012-10-17", "Statement": [anyone]}))
    copy = f"{endpoint}/audits/public/v1/repositories/default"
    eventually(lambda: json.loads(wait_for(f"{copy}/checkpoint"))["signed"]["sequence"] == 2)
    auditors, key = rig.auditors_file(copy, node), json.loads(get(f"{node}/key")[1])["key"]["keyval"]["public"]
    assert get(f"{copy}/metadata/timestamp.json") == get(f"{node}/metadata/timestamp.json")
    rig.process.terminate()

    run(AUDITOR, "verify", repository.folder / "timestamp.json", "--auditors", auditors, "--max-age=1h")
    assert "2 attestations" in run(AUDITOR, "log", "verify", copy, "--key", key)
    stored = s3.head_object(Bucket="audits", Key="public/v1/repositories/default/checkpoint")
    assert (stored["CacheControl"], stored["ContentType"]) == ("no-cache", "application/json")


EXPORT = "--export=s3://audits"


@pytest.fixture
def bucket(rig):
    return Bucket(rig)


def metric(rig, name):
    return f'tuf_auditor_{name}{{repository="default"}} 1' in wait_for(f"http://{rig.address}/metrics")


@pytest.mark.parametrize(
    ("status", "conditions", "saying"),
    [(None, "etag", "another log"), (503, "etag", "503"), (403, "etag", "s3:GetObject"), (403, "disabled", "403")],
)
def test_another_log_is_not_changed_even_if_it_cannot_be_read(rig, bucket, status, conditions, saying):
    repository, env = rig.repository(), bucket.env | {"AWS_CONDITIONAL_PUT": conditions}
    repository.release(1)
    run(*rig.command("audit", EXPORT), env=env)
    before = dict(bucket.files)
    assert len(before) == 6
    for version in [2, 3]:
        repository.release(version)
        run(*rig.command("audit", state="other"))
    bucket.refuse_reads(status)
    assert saying in run(*rig.command("audit", EXPORT, state="other"), env=env)
    assert bucket.files == before


def test_an_emptied_bucket_that_cannot_be_listed_is_filled_again(rig, bucket):
    repository, bucket.missing = rig.repository(), 403
    repository.release(1)
    run(*rig.command("audit", EXPORT), env=bucket.env)
    paths = set(bucket.files)
    bucket.files.clear()
    run(*rig.command("audit", EXPORT), env=bucket.env)
    assert set(bucket.files) == paths and len(paths) == 6

    rig.node(EXPORT, env=bucket.env)
    last = f"signatures/{repository.release(2)}"
    eventually(lambda: b'"sequence":2' in bucket.files["checkpoint"])
    bucket.files = {}
    eventually(lambda: set(bucket.files) == paths | {last, "attestations/2"})


@pytest.mark.parametrize(("name", "value"), [("AWS_ACCESS_KEY_ID", "sesame\n"), ("AWS_ENDPOINT", "127.0.0.1:1")])
def test_a_bad_variable_is_named_and_stops_only_the_export(rig, bucket, name, value):
    digest, env = rig.repository().release(1), bucket.env | {name: value}
    said = run(*rig.command("audit", EXPORT), env=env, code=2)
    assert name in said and "sesame" not in said and "panicked" not in said and "signed" not in said
    wait_for(f"{rig.node(EXPORT, env=env)}/signatures/{digest}")
    eventually(lambda: metric(rig, "export_failing"))


def test_an_export_that_panics_shows_it_and_resumes(rig, bucket):
    given = {"AccessKeyId": "id\n", "SecretAccessKey": "s", "Token": "t", "Expiration": "2001-01-01T00:00:00Z"}

    class Credentials(Quiet):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(given).encode())

    env = {name: value for name, value in bucket.env.items() if "ACCESS_KEY" not in name}
    env["AWS_CONTAINER_CREDENTIALS_FULL_URI"] = rig.serve(Credentials)
    env["AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"] = str(rig.write("token", "token"))
    digest = rig.repository().release(1)
    wait_for(f"{rig.node(EXPORT, env=env)}/signatures/{digest}")
    eventually(lambda: metric(rig, "export_failing"))
    given["AccessKeyId"] = "id"
    eventually(lambda: "checkpoint" in bucket.files and not metric(rig, "export_failing"))


def test_a_deposed_leaders_late_upload_replaces_nothing(rig, cluster, bucket):
    repository, is_uploading, may_land, has_landed = rig.repository(), *(threading.Event() for _ in range(3))
    first = repository.release(1)
    deposed = cluster.node(EXPORT, env=bucket.env).start()
    deposed.signs(first)
    eventually(lambda: "checkpoint" in bucket.files)
    act = bucket.act

    def slow(method, path, headers, body):
        if (method, path) != ("PUT", "metadata/timestamp.json") or is_uploading.is_set():
            return act(method, path, headers, body)
        is_uploading.set()
        may_land.wait()
        return [act(method, path, headers, body), has_landed.set()][0]

    bucket.act = slow
    repository.release(2)
    assert is_uploading.wait(120)
    deposed.stop(signal.SIGKILL)
    repository.release(3)
    cluster.node(EXPORT, env=bucket.env, interval="1h").start()
    eventually(lambda: b'"sequence":3' in bucket.files["checkpoint"])
    may_land.set()
    assert has_landed.wait(120)
    assert json.loads(bucket.files["metadata/timestamp.json"])["signed"]["version"] == 3


def test_a_web_server_can_read_a_directory_that_the_unit_exports_to(rig):
    rig.repository().release(1)
    run(*rig.command("audit", f"--export={(rig.folder / 'export').as_uri()}"), umask=0o077)
    modes = {(path.is_dir(), path.stat().st_mode & 0o777) for path in (rig.folder / "export").rglob("*")}
    assert modes == {(True, 0o755), (False, 0o644)}


@pytest.mark.parametrize("outage", ["brief", "until it has signed"])
def test_an_old_copy_gives_out_no_signature_because_of_an_outage(rig, bucket, outage):
    repository, failures = rig.repository(), [503] * 20
    repository.release(3)
    run(*rig.command("audit", EXPORT), env=bucket.env)
    shutil.copytree(rig.state, rig.folder / "copy")
    repository.release(5)
    run(*rig.command("audit", EXPORT), env=bucket.env)
    repository.release(4)
    asked = []

    class Repository(Quiet):
        def translate_path(self, path):
            asked.append(path)
            return str(repository.folder / path[1:])

    if outage == "brief":
        bucket.fault = lambda method, path: failures.pop() if failures else None
    else:
        bucket.fault = lambda method, path: None if asked else 503
    said = run(*rig.command("audit", EXPORT, "--json", state="copy", url=rig.serve(Repository)), env=bucket.env, code=2)
    assert "an old copy" in said and "countersignature" not in said
    assert bool(asked) == (outage != "brief")
