"""The deployment files, as far as they can be checked without a container engine."""

import yaml

from rig import AUDITOR, SOURCE, run

DEPLOY = SOURCE / "deploy"


def test_the_unit_is_valid_and_hardened(rig):
    text = (DEPLOY / "systemd/tuf-auditor.service").read_text().replace("/usr/local/bin/tuf-auditor", AUDITOR)
    unit = rig.write("tuf-auditor.service", text)
    assert "tuf-auditor" not in run("systemd-analyze", "verify", unit)
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_the_manifests_fit_the_schemas():
    manifest = DEPLOY / "kubernetes/tuf-auditor.yaml"
    run("kubernetes-validate", "--strict", manifest)
    assert [item["spec"].get("replicas") for item in yaml.safe_load_all(manifest.read_text())] == [None, 1]


def test_the_compose_file_fits_its_schema_and_mounts_files_that_exist():
    file = DEPLOY / "compose/compose.yaml"
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", file)
    services = yaml.safe_load(file.read_text())["services"]
    mounted = [volume.split(":")[0] for service in services.values() for volume in service["volumes"]]
    paths = [file.parent / source for source in mounted if source.startswith(".")]
    assert len(paths) == 6 and all(path.exists() for path in paths)
