"""A real S3 server on loopback, behind a relay that fails on demand."""

import http.client
import json
import os
import subprocess

import boto3

from rig import Quiet, eventually, free_address, get

BUCKET, KEY = "registry", {"AWS_ACCESS_KEY_ID": "publisher", "AWS_SECRET_ACCESS_KEY": "secret"}


class Seaweed:
    def __init__(self, rig):
        folder = rig.folder / "seaweed"
        folder.mkdir()
        ports = {
            f"{part}.port{kind}": free_address().split(":")[1]
            for part in ["master", "volume", "filer", "s3"]
            for kind in ["", ".grpc"]
        }
        self.address = f"127.0.0.1:{ports['s3.port']}"
        identities = [
            {"name": "anonymous", "actions": ["Read"]},
            {
                "name": "publisher",
                "actions": ["Admin", "Read", "Write", "List"],
                "credentials": [{"accessKey": "publisher", "secretKey": "secret"}],
            },
        ]
        flags = [
            *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-master.raftHashicorp"),
            *("-master.volumeSizeLimitMB=64", "-volume.max=32", "-s3", "-s3.port.iceberg=0", f"-dir={folder}"),
            f"-s3.config={rig.write('identities.json', json.dumps({'identities': identities}))}",
            *(f"-{name}={port}" for name, port in ports.items()),
        ]
        server = rig.spawn("weed", "server", *flags, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        rig.cleanup.callback(server.kill)
        eventually(lambda: get(f"http://{self.address}")[0])
        self.client = boto3.client(
            "s3", "us-east-1", endpoint_url=f"http://{self.address}", **{k.lower(): v for k, v in KEY.items()}
        )
        self.client.create_bucket(Bucket=BUCKET)

    def put(self, key, data):
        self.client.put_object(Bucket=BUCKET, Key=key, Body=data)

    def head(self, key):
        return self.client.head_object(Bucket=BUCKET, Key=key)

    def keys(self, prefix):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=prefix)
        return {it["Key"] for page in pages for it in page.get("Contents", [])}

    def relay(self, rig, meddle=lambda method, path, forward: forward()):
        """Gives the environment that leads to it.

        `meddle` may call `forward`, for the server's answer. It returns an answer, a status, or None to hang up.
        """
        address = self.address

        class Handler(Quiet):
            def answer(self):
                body = self.rfile.read(int(self.headers["Content-Length"] or 0))

                def forward():
                    server = http.client.HTTPConnection(address)
                    server.request(self.command, self.path, body, dict(self.headers))
                    reply = server.getresponse()
                    return reply.status, reply.getheaders(), reply.read()

                answer = meddle(self.command, self.path, forward)
                if answer is None:
                    return
                status, headers, content = (answer, [], b"") if isinstance(answer, int) else answer
                self.send_response_only(status)
                for name, value in headers:
                    if name.lower() != "transfer-encoding":
                        self.send_header(name, value)
                self.end_headers()
                self.wfile.write(content)

            do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer

        # With a fixed endpoint and credentials, nobody asks for instance metadata.
        endpoint = {"AWS_ENDPOINT": rig.serve(Handler), "AWS_ALLOW_HTTP": "true", "AWS_REGION": "us-east-1"}
        return os.environ | KEY | endpoint
