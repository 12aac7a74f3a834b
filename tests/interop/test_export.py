"""Export to an S3-compatible server."""

import json
import os

import boto3

from rig import AUDITOR, eventually, free_address, get, run, wait_for


def test_a_bucket_takes_the_place_of_the_node(rig):
    address = free_address()
    endpoint = f"http://{address}"
    # With a fixed endpoint and credentials, neither side asks for instance metadata.
    aws = {
        "AWS_ENDPOINT": endpoint,
        "AWS_ALLOW_HTTP": "true",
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
