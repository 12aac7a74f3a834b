"""The deployment files, as far as they can be checked without a container engine."""

import os
import re

import pytest
import yaml

from rig import AUDITOR, SOURCE, run

DEPLOY = SOURCE / "deploy"


def test_the_unit_is_valid_and_hardened(rig):
    text = (DEPLOY / "systemd/tuf-auditor.service").read_text().replace("/usr/local/bin/tuf-auditor", AUDITOR)
    unit = rig.write("tuf-auditor.service", text)
    assert "tuf-auditor" not in run("systemd-analyze", "verify", unit)
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


@pytest.mark.parametrize(("folder", "replicas"), [("kubernetes", [None, 1]), ("kubernetes-cluster", [None, None, 3])])
def test_the_manifests_fit_the_schemas(folder, replicas):
    manifest = DEPLOY / folder / "tuf-auditor.yaml"
    run("kubernetes-validate", "--strict", manifest)
    assert [item["spec"].get("replicas") for item in yaml.safe_load_all(manifest.read_text())] == replicas


@pytest.mark.parametrize(("folder", "mounts"), [("compose", 6), ("cluster", 3)])
def test_the_compose_file_fits_its_schema_and_mounts_files_that_exist(folder, mounts):
    file = DEPLOY / folder / "compose.yaml"
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", file)
    services = yaml.safe_load(file.read_text())["services"]
    mounted = [volume.split(":")[0] for service in services.values() for volume in service["volumes"]]
    paths = [file.parent / source for source in mounted if source.startswith(".")]
    assert len(paths) == mounts and all(path.exists() for path in paths)


def test_the_manuals_steps_make_a_key_that_the_units_user_can_load():
    manual = (SOURCE / "docs/keys.md").read_text()
    steps = re.search(r"## Rotating.*?```sh\n(.*?)```", manual, re.DOTALL)[1]
    as_root = [] if os.geteuid() == 0 else ["sudo"]
    as_the_user = "setpriv --reuid=nobody --regid=nogroup --clear-groups"
    # The temporary folders of pytest are closed to other users.
    folder = run(*as_root, "mktemp", "-d", "/tmp/tuf-auditor-XXXXXX").strip()
    steps = steps.replace("sudo -u tuf-auditor tuf-auditor", f"{as_the_user} ./program").replace("sudo ", "")
    steps = steps.replace("/etc/tuf-auditor", folder).replace("-o tuf-auditor", "-o nobody")
    script = f"""trap 'rm -r {folder}' EXIT; cd {folder}; chmod 755 .; install {AUDITOR} program
        {steps} {as_the_user} ./program key show {steps.split()[-1]}"""
    assert run(*as_root, "sh", "-ec", script).count('"keyid"') == 2
