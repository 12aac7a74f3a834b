"""Keys in a KMS, a token and ssh-agent, through the manual's own commands."""

import base64
import json
import os
import re
import subprocess

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from securesystemslib.signer import SSlibKey
from tuf.api.metadata import Metadata

from rig import AUDITOR, SOURCE, eventually, free_address, run, wait_for

MODULE = "/usr/lib/softhsm/libsofthsm2.so"


def recipe(service):
    return re.search(rf"^\| {service} \| `(.*?)` \|", (SOURCE / "docs/keys.md").read_text(), re.MULTILINE)[1]


def publishes(rig, public, *flags, env=None, scheme=None):
    """Root gets the key as the only one of the timestamp role, and python-tuf verifies the result."""
    repository = rig.repository()
    repository.release(1)
    root = Metadata.from_file(str(repository.folder / "1.root.json")).signed
    root.roles["timestamp"].keyids = []
    root.add_key(SSlibKey.from_crypto(public, scheme=scheme), "timestamp")
    repository.write("1.root.json", root)
    (repository.folder / "timestamp.json").unlink()
    run(AUDITOR, "publish", repository.folder, *flags, env=env)
    published = Metadata.from_file(str(repository.folder / "timestamp.json"))
    root.verify_delegate("timestamp", published.signed_bytes, published.signatures)
    assert "is counter-signed" in run(*rig.command("audit"))


def start_an_agent(rig, env):
    env = {**env, "SSH_AUTH_SOCK": str(rig.folder / "agent")}
    rig.spawn("ssh-agent", "-D", "-a", env["SSH_AUTH_SOCK"], env=env, stdout=subprocess.DEVNULL)
    eventually((rig.folder / "agent").exists)
    return env


def test_publish_signs_with_aws_kms(rig):
    address = free_address()
    rig.spawn("moto_server", "-H", "127.0.0.1", "-p", address.split(":")[1], stderr=subprocess.DEVNULL)
    wait_for(f"http://{address}/moto-api/")
    env = {"PATH": "/usr/bin:/bin", "HOME": str(rig.folder), "AWS_EC2_METADATA_DISABLED": "true"}
    env |= {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_DEFAULT_REGION": "us-east-1"}
    kms = ["aws", "--endpoint-url", f"http://{address}", "kms"]
    made = json.loads(run(*kms, "create-key", "--key-spec=ECC_NIST_P256", "--key-usage=SIGN_VERIFY", env=env))
    key_id = made["KeyMetadata"]["KeyId"]
    run(*kms, "create-alias", "--alias-name=alias/tuf", "--target-key-id", key_id, env=env)
    der = base64.b64decode(json.loads(run(*kms, "get-public-key", "--key-id", key_id, env=env))["PublicKey"])
    command = recipe("AWS KMS").replace("aws kms", " ".join(kms))
    publishes(rig, serialization.load_der_public_key(der), "--timestamp-signer", command, env=env)
    wrong = command.replace("alias/tuf", "alias/absent")
    said = run(AUDITOR, "publish", rig.folder / "metadata", "--timestamp-signer", wrong, env=env, code=1)
    assert "NotFoundException" in said


@pytest.fixture
def token(rig):
    """Takes a private key, and gives the environment that reaches it."""
    (rig.folder / "tokens").mkdir()
    config = rig.write("softhsm2.conf", f"directories.tokendir = {rig.folder / 'tokens'}\n")
    env = {**os.environ, "SOFTHSM2_CONF": str(config), "MODULE": MODULE, "PIN": "1234"}
    run("softhsm2-util", "--init-token", "--free", "--label=tuf", "--pin=1234", "--so-pin=1234", env=env)

    def load(key):
        form = [serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()]
        file = rig.write("import.pem", key.private_bytes(*form).decode())
        run("softhsm2-util", "--import", file, "--token=tuf", "--label=tuf", "--id=01", "--pin=1234", env=env)
        file.unlink()
        return env

    return load


def test_the_auditor_signs_with_a_token(rig, token):
    key = ed25519.Ed25519PrivateKey.generate()
    pem = key.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
    rig.repository().release(1)
    flags = ["--key", rig.write("public.pem", pem.decode()), "--new-history", "--signer", recipe("PKCS#11"), "--json"]
    env = token(key)
    assert "CKR_PIN_INCORRECT" in run(*rig.command("audit", *flags), env={**env, "PIN": "0000"}, code=2)
    signature = json.loads(run(*rig.command("audit", *flags), env=env))["countersignature"]["sig"]
    signed = Metadata.from_file(str(rig.folder / "metadata/timestamp.json")).signed_bytes
    key.public_key().verify(bytes.fromhex(signature), signed)


def test_publish_takes_the_two_numbers_that_a_token_gives_for_ecdsa(rig, token):
    key = ec.generate_private_key(ec.SECP256R1())
    command = "openssl dgst -sha256 -binary | " + recipe("PKCS#11").replace("EDDSA", "ECDSA")
    publishes(rig, key.public_key(), "--timestamp-signer", command, env=token(key))


@pytest.mark.parametrize(
    ("generate", "scheme"),
    [
        (lambda: ec.generate_private_key(ec.SECP256R1()), None),
        (lambda: ec.generate_private_key(ec.SECP521R1()), None),
        (lambda: rsa.generate_private_key(65537, 2048), "rsa-pkcs1v15-sha512"),
    ],
)
def test_publish_reaches_a_token_through_ssh_agent(rig, token, generate, scheme):
    key = generate()
    env = start_an_agent(rig, token(key))
    (askpass := rig.write("askpass", "#!/bin/sh\necho 1234\n")).chmod(0o700)
    run("ssh-add", "-s", MODULE, env={**env, "SSH_ASKPASS": str(askpass), "SSH_ASKPASS_REQUIRE": "force"})
    public = rig.write("key.pub", run("ssh-add", "-L", env=env))
    publishes(rig, key.public_key(), "--timestamp-key", public, env=env, scheme=scheme)
    run("ssh-add", "-D", env=env)
    assert "ssh-add" in run(AUDITOR, "publish", rig.folder / "metadata", "--timestamp-key", public, env=env, code=1)


def test_a_command_may_print_any_form_and_nothing_else_is_used(rig):
    repository = rig.repository()
    repository.release(1)
    key, timestamp = (
        rig.write("key.pem", repository.signer.private_bytes.decode()),
        repository.folder / "timestamp.json",
    )
    publish = [AUDITOR, "publish", repository.folder, "--timeout=2s", "--timestamp-signer"]
    sign, before = f"openssl pkeyutl -sign -rawin -inkey {key} -in /dev/stdin", timestamp.read_text()
    for command, saying in [
        ("echo 'no such key' >&2; exit 3 # sesame", "no such key"),
        ("ls /absent | cat", "/absent"),
        ("echo locked >&2; sleep 600", "locked"),
        ("yes", "without end"),
        (f"{sign} | base64 | rev", "no valid signature"),
    ]:
        said = run(*publish, command, code=1)
        assert saying in said and "sesame" not in said and timestamp.read_text() == before
    for form in ["cat", "base64", "basenc --base64url | tr -d =", "basenc --base16", "od -An -v -tx1"]:
        run(*publish, f"{sign} | {form}")
        assert "is counter-signed" in run(*rig.command("audit"))
