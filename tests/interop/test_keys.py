"""Keys and hashes as python-tuf writes them."""

import json

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from securesystemslib.signer import CryptoSigner
from tuf.api.metadata import Metadata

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
