"""What takes days, under faketime."""

import json
from datetime import UTC, datetime, timedelta

from tuf.api.metadata import TargetFile, Targets

from rig import AUDITOR, run


def test_watched_targets_are_downloaded_again_daily(rig):
    repository = rig.repository()
    repository.release(1)
    targets = {name: TargetFile.from_data(name, b"genuine", ["sha256"]) for name in ["watched", "other"]}
    repository.write("1.targets.json", Targets(1, expires=datetime.now(UTC) + timedelta(days=7), targets=targets))
    files = [repository.folder / target.get_prefixed_paths()[0] for target in targets.values()]
    audit = rig.command("audit", "--json", "--deep", "--watch=watched", "--check-targets", "--targets-url", rig.url)

    def bad_targets(offset):
        return [warning["target"] for warning in json.loads(run("faketime", "-f", offset, *audit))["warnings"]]

    for content, offset, expected in [
        (b"genuine", "+0h", []),
        (b"altered", "+23h", []),
        (b"altered", "+25h", ["watched"]),
    ]:
        for file in files:
            file.write_bytes(content)
        assert bad_targets(offset) == expected


def test_a_clock_that_jumps_ahead_removes_no_changes(rig):
    repository = rig.repository()
    for version, offset in [(1, "-100d"), (2, "+0d"), (3, "+3650d")]:
        repository.release(version)
        run("faketime", "-f", offset, *rig.command("audit", "--at", datetime.now(UTC).isoformat()))
    lines = run("faketime", "-f", "+3650d", AUDITOR, "changes", "--json", "--state", rig.state).splitlines()
    assert [json.loads(line)["timestamp_version"] for line in lines] == [1, 2, 3]
