"""Keys and hashes as python-tuf writes them."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from securesystemslib.signer import CryptoSigner
from tuf.api.metadata import Metadata, TargetFile, Targets

from rig import AUDITOR, run

RSA = [f"{padding}-sha{bits}" for padding in ["rsassa-pss", "rsa-pkcs1v15"] for bits in [384, 512]]


def new_signer(scheme):
    if scheme in RSA:
        return CryptoSigner.generate_rsa(scheme=scheme, size=2048)
    if scheme.startswith("ml-dsa"):
        return CryptoSigner.generate_mldsa(scheme=scheme)
    return CryptoSigner(ec.generate_private_key(ec.SECP521R1()))


@pytest.mark.parametrize("scheme", ["ecdsa-sha2-nistp521", *RSA, "ml-dsa-44/1", "ml-dsa-65/1", "ml-dsa-87/1"])
def test_a_scheme_verifies_rejects_and_publishes(rig, scheme):
    repository = rig.repository(signer=new_signer(scheme))
    assert repository.signer.public_key.scheme == scheme
    repository.release(1)
    run(*rig.command("audit"))

    key, timestamp = (
        rig.write("key.pem", repository.signer.private_bytes.decode()),
        repository.folder / "timestamp.json",
    )
    run(AUDITOR, "publish", repository.folder, "--timestamp-key", key)
    published, root = Metadata.from_file(str(timestamp)), Metadata.from_file(str(repository.folder / "1.root.json"))
    root.signed.verify_delegate("timestamp", published.signed_bytes, published.signatures)
    assert "timestamp 2 is counter-signed" in run(*rig.command("audit"))

    forged = json.loads(timestamp.read_text())
    forged["signed"]["version"] = 3
    timestamp.write_text(json.dumps(forged))
    assert "bad_signature" in run(*rig.command("audit"), code=3)


def test_the_client_checks_a_blake2b_target(rig):
    repository = rig.repository()
    repository.release(1)
    target = TargetFile.from_data("app", b"genuine", ["blake2b-256"])
    expires = datetime.now(UTC) + timedelta(days=1)
    repository.write("1.targets.json", Targets(1, expires=expires, targets={"app": target}))
    [name] = target.get_prefixed_paths()
    client = [AUDITOR, "client", "--metadata-dir", rig.folder / "trusted"]
    run(*client, "init", repository.folder / "1.root.json")
    client += ["--metadata-url", rig.url, "--target-base-url", rig.url, "--target-name=app", "--target-dir", rig.folder]
    (repository.folder / name).write_bytes(b"altered")
    assert "its blake2b-256 hash is not the signed one" in run(*client, "download", code=1)
    (repository.folder / name).write_bytes(b"genuine")
    run(*client, "download")
    assert (rig.folder / "app").read_bytes() == b"genuine"


def traditional(key, password=None):
    encryption = serialization.BestAvailableEncryption(password) if password else serialization.NoEncryption()
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, encryption
    ).decode()


def key_object(key, with_the_public_half=False):
    if not isinstance(key, ed25519.Ed25519PrivateKey):
        return {"keytype": "rsa", "keyval": {"private": traditional(key)}}
    private = key.private_bytes_raw() + (key.public_key().public_bytes_raw() if with_the_public_half else b"")
    return {"keytype": "ed25519", "keyval": {"private": private.hex()}}


def as_go_tuf_writes(key):
    keys = [ed25519.Ed25519PrivateKey.generate(), key]
    return json.dumps({"encrypted": False, "data": [key_object(key, True) for key in keys]}, indent="\t")


@pytest.mark.parametrize(
    ("generate", "write"),
    [
        (lambda: rsa.generate_private_key(65537, 2048), traditional),
        (lambda: ec.generate_private_key(ec.SECP256R1()), traditional),
        (lambda: ec.generate_private_key(ec.SECP384R1()), traditional),
        (lambda: rsa.generate_private_key(65537, 2048), lambda key: json.dumps(key_object(key))),
        (ed25519.Ed25519PrivateKey.generate, lambda key: json.dumps(key_object(key))),
        (ed25519.Ed25519PrivateKey.generate, as_go_tuf_writes),
    ],
)
def test_publish_reads_the_key_files_of_other_tools(rig, generate, write):
    key = generate()
    repository = rig.repository(signer=CryptoSigner(key))
    repository.release(1)
    run(AUDITOR, "publish", repository.folder, "--timestamp-key", rig.write("key", write(key)))
    assert "timestamp 2 is counter-signed" in run(*rig.command("audit"))


def test_a_key_that_cannot_be_used_is_explained(rig):
    for text, saying in [
        (traditional(ec.generate_private_key(ec.SECP256R1()), b"password"), "encrypted"),
        ('{"encrypted": true, "data": {"ciphertext": "AA=="}}', "encrypted"),
        ("00@@@@100000@@@@00@@@@00@@@@00", "encrypted"),
        ('{"keytype": "ed25519", "keyval": {"public": "00"}}', "not the public one"),
        ('{"keytype": "ed25519", "keyval": {"private": "sesame', "cut short"),
    ]:
        said = run(AUDITOR, "publish", rig.folder, "--timestamp-key", rig.write("key", text), code=1)
        assert saying in said and str(rig.folder / "key") in said and "sesame" not in said
