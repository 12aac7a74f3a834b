"""An unmodified python-tuf as the repository's tool and as the client."""

import json

import pytest
from securesystemslib.signer import CryptoSigner
from tuf.api.exceptions import UnsignedMetadataError
from tuf.ngclient import Updater

from rig import AUDITOR, run, wait_for

SIGNERS = {
    "ed25519": CryptoSigner.generate_ed25519,
    "ecdsa": CryptoSigner.generate_ecdsa,
    "rsa-pss": CryptoSigner.generate_rsa,
    "rsa-pkcs1": lambda: CryptoSigner.generate_rsa(scheme="rsa-pkcs1v15-sha256"),
}


def first_install(rig, name, url):
    folder = rig.folder / name
    folder.mkdir()
    Updater(str(folder), url, bootstrap=(rig.folder / "metadata/1.root.json").read_bytes()).refresh()
    return json.loads((folder / "targets.json").read_text())["signed"]["version"]


@pytest.mark.parametrize("scheme", SIGNERS)
def test_a_published_tree_is_read_by_both_sides(rig, scheme):
    repository = rig.repository(signer=SIGNERS[scheme]())
    repository.release(4)
    key = rig.write("key.pem", repository.signer.private_bytes.decode())
    run(AUDITOR, "publish", repository.folder, "--timestamp-key", key)
    assert "Merkle tree of 1 role" in run(*rig.command("audit"))
    assert first_install(rig, "client", rig.url) == 4


def test_a_stock_client_is_held_to_the_audit(rig):
    key = rig.folder / "auditor.pem"
    repository = rig.repository(auditor=json.loads(run(AUDITOR, "key", "generate", key)))
    run("openssl", "pkey", "-in", key, "-noout")
    node = rig.node("--key", key, "--new-history")
    wait_for(f"{node}/signatures/{repository.release(5)}")
    wait_for(f"{node}/signatures/{repository.release(4)}", 409)
    assert first_install(rig, "audited", f"{node}/metadata/") == 5
    with pytest.raises(UnsignedMetadataError):
        first_install(rig, "direct", rig.url)
