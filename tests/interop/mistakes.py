"""A repository in plain JSON, and what its publisher may get wrong, or only do differently."""

import copy
import hashlib
import json

from cryptography.hazmat.primitives import serialization
from securesystemslib.formats import encode_canonical
from securesystemslib.signer import CryptoSigner

FUTURE = "2099-01-01T00:00:00Z"
TOP = ["root", "timestamp", "snapshot", "targets"]


class Draft:
    def __init__(self, folder):
        self.folder, self.keys = folder, {role: CryptoSigner.generate_ed25519() for role in [*TOP, "delegate"]}
        self.spellings, self.listed, self.roles, self.hashes_of = {}, {}, {}, None
        self.root, self.snapshot, self.timestamp = (self.new(kind) for kind in ["root", "snapshot", "timestamp"])
        self.root["consistent_snapshot"], self.more_signatures = True, []
        # As old tools did.
        self.listed["root.json"] = {"version": 1}
        self.roles["targets"] = self.new(
            "targets", targets={}, delegations={"keys": self.ring("delegate"), "roles": []}
        )
        for name in ["a", "b"]:
            self.delegate(name, f"{name}/*")
        self.root["version"], self.root_key = 0, self.keys["root"]
        self.write_root()

    def new(self, kind, **fields):
        return {"_type": kind, "spec_version": "1.0.31", "version": 5, "expires": FUTURE, **fields}

    def ring(self, *roles):
        keys = [self.keys[role].public_key for role in roles]
        return {key.keyid: key.to_dict() | self.spellings.get(key.keyid, {}) for key in keys}

    def delegate(self, name, *paths):
        entry = {"name": name, "keyids": list(self.ring("delegate")), "threshold": 1, "terminating": False}
        self.delegations.append(entry | {"paths": list(paths)})
        self.roles[name] = self.new("targets", targets={})
        self.offer(name, 1)

    @property
    def delegations(self):
        return self.roles["targets"]["delegations"]["roles"]

    def offer(self, role, length, hashes=None):
        self.roles[role]["targets"][f"{role}/x"] = {"length": length, "hashes": hashes or {"sha256": "ab" * 32}}

    def edit(self, role, **fields):
        self.roles[role].update({"version": 6} | fields)
        return self.roles[role]

    def write(self, name, signed, *signers):
        signatures = {it.public_key.keyid: it.sign(encode_canonical(signed).encode()).to_dict() for it in signers}
        data = json.dumps({"signed": signed, "signatures": [*signatures.values(), *self.more_signatures]}).encode()
        (self.folder / name).write_bytes(data)
        return data

    def write_root(self, edit=lambda root: None):
        self.root["version"] += 1
        self.root["keys"] = self.ring(*TOP)
        self.root["roles"] = {role: {"keyids": list(self.ring(role)), "threshold": 1} for role in TOP}
        edit(self.root)
        self.write(f"{self.root['version']}.root.json", self.root, self.root_key, self.keys["root"])
        self.root_key = self.keys["root"]

    def rotate(self, *roles, generate=CryptoSigner.generate_ed25519):
        self.keys |= {role: generate() for role in roles}
        self.write_root()

    def release(self):
        meta = copy.deepcopy(self.listed)
        for name, role in self.roles.items():
            data = self.write(f"{role['version']}.{name}.json", role, self.keys.get(name, self.keys["delegate"]))
            meta[f"{name}.json"] = {"version": role["version"]} | meta.get(f"{name}.json", {})
            if self.hashes_of:
                meta[f"{name}.json"] |= {"length": len(data), "hashes": self.hashes_of(data)}
        version = self.snapshot["version"]
        self.write(f"{version}.snapshot.json", self.snapshot | {"meta": meta}, self.keys["snapshot"])
        named = self.timestamp.get("meta", {}) | {"snapshot.json": {"version": version}}
        self.write("timestamp.json", self.timestamp | {"meta": named}, self.keys["timestamp"])

    def lengths(self):
        return {path: it["length"] for role in self.roles.values() for path, it in role["targets"].items()}


def remove_b(draft):
    draft.edit("targets")["delegations"]["roles"] = [it for it in draft.delegations if it["name"] != "b"]
    draft.roles.pop("b")


def many_roles(draft, count):
    draft.edit("targets")
    for number in range(count):
        draft.delegate(f"r{number}", "r*/*")


def spell_the_snapshot_key(draft, generate, spelling):
    draft.keys["snapshot"] = generate()
    public = serialization.load_pem_private_key(draft.keys["snapshot"].private_bytes, None).public_key()
    draft.spellings[draft.keys["snapshot"].public_key.keyid] = spelling(public)
    draft.write_root()


def sha256(data):
    return {"sha256": hashlib.sha256(data).hexdigest()}


def blake2b(data):
    return hashlib.blake2b(data, digest_size=32).hexdigest()


def in_hex(key):
    point = key.public_bytes(serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint)
    return {"keyval": {"public": point.hex()}}


def in_pem(key):
    pem = key.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    return {"keyval": {"public": pem.decode()}}


ODD_KEY = {"keytype": "dilithium", "scheme": "dilithium-3", "keyval": {"public": "00"}}

MISTAKES = {
    "none": lambda it: None,
    "a new target": lambda it: (it.edit("a"), it.offer("a", 2)),
    "a role's version again": lambda it: (it.roles["a"].update(version=5), it.offer("a", 3)),
    "a role falls": lambda it: it.edit("a", version=4),
    "a role goes": remove_b,
    "a role is no longer delegated to": lambda it: (remove_b(it), it.listed.update({"b.json": {"version": 5}})),
    "a role's file is not there": lambda it: it.listed.update({"a.json": {"version": 9}}),
    "the timestamp falls": lambda it: it.timestamp.update(version=4),
    "the timestamp's version again": lambda it: it.timestamp.update(version=5),
    "the snapshot falls": lambda it: it.snapshot.update(version=4),
    "an expired role": lambda it: it.edit("a", expires="2001-01-01T00:00:00Z"),
    "another key without a root": lambda it: it.keys.update(snapshot=CryptoSigner.generate_ed25519()),
    "a new timestamp key": lambda it: it.rotate("timestamp"),
    "a new snapshot key": lambda it: it.rotate("snapshot"),
    "new online keys": lambda it: it.rotate("timestamp", "snapshot"),
    "a new root key": lambda it: it.rotate("root"),
    "a new targets key and no new version": lambda it: it.rotate("targets"),
    "an ECDSA key": lambda it: it.rotate("snapshot", generate=CryptoSigner.generate_ecdsa),
    "an RSA key": lambda it: it.rotate("snapshot", generate=lambda: CryptoSigner.generate_rsa(size=2048)),
    "PKCS#1": lambda it: it.rotate(
        "snapshot", generate=lambda: CryptoSigner.generate_rsa(scheme="rsa-pkcs1v15-sha256")
    ),
    "PSS with SHA-512": lambda it: it.rotate(
        "snapshot", generate=lambda: CryptoSigner.generate_rsa(scheme="rsassa-pss-sha512")
    ),
    "an ECDSA key in hex": lambda it: spell_the_snapshot_key(it, CryptoSigner.generate_ecdsa, in_hex),
    "an Ed25519 key in PEM": lambda it: spell_the_snapshot_key(it, CryptoSigner.generate_ed25519, in_pem),
    "an unused key of an unknown type": lambda it: it.write_root(lambda root: root["keys"].update(ab=ODD_KEY)),
    "a keyid twice": lambda it: it.write_root(
        lambda root: root["roles"]["targets"]["keyids"].extend(it.ring("targets"))
    ),
    "a keyid without a key": lambda it: it.write_root(lambda root: root["roles"]["targets"]["keyids"].append("ab")),
    "a fifth role": lambda it: it.write_root(lambda root: root["roles"].update(mirror=root["roles"]["root"])),
    "no word on consistency": lambda it: it.write_root(lambda root: root.pop("consistent_snapshot")),
    "300 new roots": lambda it: ([it.write_root() for _ in range(300)], it.rotate("timestamp")),
    "a large root": lambda it: it.write_root(lambda root: root.update(filler="x" * 512_000)),
    "a large timestamp": lambda it: it.timestamp.update(filler="x" * 17_000),
    "a large snapshot": lambda it: it.snapshot.update(filler="x" * 2_000_000),
    "a large role": lambda it: it.edit("a", filler="x" * 5_000_000),
    "hashes in the snapshot": lambda it: setattr(it, "hashes_of", sha256),
    "a hash in upper case": lambda it: setattr(
        it, "hashes_of", lambda data: {"sha256": sha256(data)["sha256"].upper()}
    ),
    "an unknown hash": lambda it: setattr(it, "hashes_of", lambda data: sha256(data) | {"crc": "00"}),
    "blake2b": lambda it: setattr(it, "hashes_of", lambda data: {"blake2b-256": blake2b(data)}),
    "a second entry in the timestamp": lambda it: it.timestamp.update(meta={"targets.json": {"version": 5}}),
    "a fraction of a second": lambda it: it.edit("a", expires="2099-01-01T00:00:00.5Z"),
    "an offset": lambda it: it.timestamp.update(expires="2099-01-01T00:00:00+01:00"),
    "a date in lower case": lambda it: it.snapshot.update(expires=FUTURE.lower()),
    "a short spec_version": lambda it: it.edit("a", spec_version="1"),
    "a spec_version with a suffix": lambda it: it.edit("a", spec_version="1.0.0-beta"),
    "no spec_version": lambda it: it.edit("a").pop("spec_version"),
    "a type in upper case": lambda it: it.edit("a", _type="Targets"),
    "an unknown field": lambda it: it.edit("a", note={"by": "CI"}),
    "31 roles to search": lambda it: many_roles(it, 31),
    "33 roles to search": lambda it: many_roles(it, 33),
    "one name twice": lambda it: (it.edit("targets"), it.delegations.append(it.delegations[0] | {"paths": ["c/*"]})),
    "no paths": lambda it: (it.edit("targets"), it.delegations[0].pop("paths")),
    "both kinds of paths": lambda it: (it.edit("targets"), it.delegations[0].update(path_hash_prefixes=[])),
    "no terminating": lambda it: (it.edit("targets"), it.delegations[0].pop("terminating")),
    "narrowed paths": lambda it: (it.edit("targets"), it.delegations[0].update(paths=["other/*"])),
    "null for delegations": lambda it: it.edit("a", delegations=None),
    "empty delegations": lambda it: it.edit("a", delegations={}),
    "delegations to nobody": lambda it: it.edit("a", delegations={"keys": {}, "roles": []}),
    "empty hashes": lambda it: it.listed.update({"a.json": {"hashes": {}}}),
    "null for a length": lambda it: it.listed.update({"a.json": {"length": None}}),
    "an entry with version 0": lambda it: it.listed.update({"z.json": {"version": 0}}),
    "root leaves the snapshot": lambda it: it.listed.pop("root.json", None),
    "a leap second": lambda it: it.edit("a", expires="2098-12-31T23:59:60Z"),
    "a signature without sig": lambda it: it.more_signatures.append({"keyid": "ab"}),
    "an unused key with another type": lambda it: it.write_root(
        lambda root: root["keys"].update(ab=ODD_KEY | {"scheme": "ed25519"})
    ),
    "a terminating delegation hides a role": lambda it: (
        it.edit("targets"),
        it.delegations[0].update(paths=["*/*"], terminating=True),
    ),
    "only sha512": lambda it: (it.edit("a"), it.offer("a", 4, {"sha512": "ab" * 64})),
}
