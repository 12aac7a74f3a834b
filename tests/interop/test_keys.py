"""Keys and hashes as python-tuf writes them."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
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
