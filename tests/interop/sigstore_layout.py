"""A repository laid out as Sigstore's: one base URL, and one online key that names snapshots by version alone."""

import hashlib
import json
from datetime import UTC, datetime, timedelta

from securesystemslib.signer import CryptoSigner, Key
from tuf.api.metadata import (
    DelegatedRole,
    Delegations,
    Metadata,
    MetaFile,
    Root,
    Snapshot,
    TargetFile,
    Targets,
    Timestamp,
)

TRUSTED_ROOT = "trusted_root.json"
NPM_ROLE = "registry.npmjs.org"
NPM_KEYS = f"{NPM_ROLE}/keys.json"
SIGNING_CONFIG = {
    "mediaType": "application/vnd.dev.sigstore.signingconfig.v0.2+json",
    "caUrls": [],
    "oidcUrls": [],
    "rekorTlogUrls": [],
    "tsaUrls": [],
}


def trusted_root(build):
    """The builds differ in the URL of their only certificate authority."""
    authority = {
        "subject": {"organization": "example", "commonName": "example"},
        "uri": f"https://fulcio.invalid/{build}",
        "certChain": {"certificates": []},
        "validFor": {"start": "2020-01-01T00:00:00Z"},
    }
    return json.dumps(
        {
            "mediaType": "application/vnd.dev.sigstore.trustedroot+json;version=0.1",
            "tlogs": [],
            "certificateAuthorities": [authority],
            "ctlogs": [],
            "timestampAuthorities": [],
        }
    )


class SigstoreLayout:
    """Build N is the one that version N of the targets role lists."""

    def __init__(self, folder, auditors=(), consistent=True):
        self.folder, self.consistent, self.version = folder, consistent, 0
        self.more_targets = {}
        self.offline, self.online = CryptoSigner.generate_ecdsa(), CryptoSigner.generate_ecdsa()
        self.expires = datetime.now(UTC) + timedelta(days=7)
        root = Root(expires=self.expires, consistent_snapshot=consistent)
        for role in root.roles:
            root.add_key((self.online if role in ("snapshot", "timestamp") else self.offline).public_key, role)
        for auditor in auditors:
            root.add_key(Key.from_dict(auditor["keyid"], dict(auditor["key"])), "timestamp")
            root.roles["timestamp"].threshold += 1
        for root.version in (1, 2):
            self.put(f"{root.version}.root.json", self.sign(root, self.offline))
        npm = Targets(1, expires=self.expires, targets=self.offer({NPM_KEYS: '{"keys": []}'}))
        self.put_role(NPM_ROLE, npm, self.offline)

    def put(self, name, data):
        """A node that polls meanwhile must not see half a file."""
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / "upload").write_bytes(data)
        (self.folder / "upload").rename(self.folder / name)

    def sign(self, signed, signer):
        metadata = Metadata(signed)
        metadata.sign(signer)
        return metadata.to_bytes()

    def put_role(self, role, signed, signer):
        data = self.sign(signed, signer)
        self.put(f"{signed.version}.{role}.json" if self.consistent else f"{role}.json", data)
        return data

    def offer(self, texts):
        targets = {path: TargetFile.from_data(path, text.encode()) for path, text in texts.items()}
        for path, target in targets.items():
            [name] = target.get_prefixed_paths() if self.consistent else [path]
            self.put(f"targets/{name}", texts[path].encode())
        return targets

    def write_targets(self, version, build):
        key = self.offline.public_key
        role = DelegatedRole(NPM_ROLE, [key.keyid], 1, True, [f"{NPM_ROLE}/*"])
        files = self.offer({TRUSTED_ROOT: trusted_root(build), "signing_config.v0.2.json": json.dumps(SIGNING_CONFIG)})
        files |= self.offer(self.more_targets)
        delegations = Delegations({key.keyid: key}, {NPM_ROLE: role})
        self.put_role("targets", Targets(version, None, self.expires, files, delegations), self.offline)

    def write_snapshot(self, targets_version):
        """Of the current version, so a second call is a swap."""
        meta = {"targets.json": MetaFile(targets_version), f"{NPM_ROLE}.json": MetaFile(1)}
        return self.put_role("snapshot", Snapshot(self.version, None, self.expires, meta), self.online)

    def stamp(self, targets_version, pinned=False):
        """All that the online key can do. Gives the timestamp's digest."""
        self.version += 1
        snapshot = self.write_snapshot(targets_version)
        named = MetaFile.from_data(self.version, snapshot, ["sha256"]) if pinned else MetaFile(self.version)
        timestamp = Timestamp(self.version, None, self.expires, named)
        self.put("timestamp.json", self.sign(timestamp, self.online))
        return hashlib.sha256(Metadata(timestamp).signed_bytes).hexdigest()

    def release(self, build, pinned=False):
        self.write_targets(build, build)
        return self.stamp(build, pinned)
