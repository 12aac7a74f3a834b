"""The little of S3 that an export uses, with faults on demand."""

import hashlib
import os

from rig import Quiet


def e_tag(data):
    return f'"{hashlib.sha256(data).hexdigest()}"'


class Bucket:
    def __init__(self, rig):
        self.files, self.missing, self.fault = {}, 404, lambda method, path: None
        bucket = self

        class Handler(Quiet):
            def answer(self):
                body = self.rfile.read(int(self.headers["Content-Length"] or 0))
                path = self.path.removeprefix("/audits/v1/repositories/default/")
                status = bucket.fault(self.command, path) or bucket.act(self.command, path, self.headers, body)
                stored = bucket.files.get(path, b"")
                shown = stored if (self.command, status) == ("GET", 200) else b""
                self.send_response(status)
                self.send_header("ETag", e_tag(stored))
                self.send_header("Last-Modified", self.date_time_string())
                self.send_header("Content-Length", str(len(shown)))
                self.end_headers()
                self.wfile.write(shown)

            do_GET = do_PUT = answer

        # With a fixed endpoint and credentials, nobody asks for instance metadata.
        self.env = os.environ | {
            "AWS_ENDPOINT": rig.serve(Handler),
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "none",
            "AWS_ACCESS_KEY_ID": "id",
            "AWS_SECRET_ACCESS_KEY": "secret",
        }

    def act(self, method, path, headers, body):
        if method == "GET":
            return 200 if path in self.files else self.missing
        if headers["If-None-Match"] and path in self.files:
            return 412
        if headers["If-Match"] and (path not in self.files or headers["If-Match"] != e_tag(self.files[path])):
            return 412
        self.files[path] = body
        return 200

    def refuse_reads(self, status):
        self.fault = lambda method, path: status if method == "GET" else None
