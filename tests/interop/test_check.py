"""`check` beside python-tuf and tuf-js, which each update from the served release to the staged one."""

import contextlib
import json
import os
import random
import shutil
import subprocess

import pytest
from tuf.ngclient import Updater

from mistakes import MISTAKES, Draft
from rig import AUDITOR, SOURCE, run

# Most of the rules for a cache need a rotation and another change together.
ROTATIONS = ["a new timestamp key", "a new snapshot key", "new online keys"]
FALLS = ["a role goes", "a role falls", "the timestamp falls", "the snapshot falls", "a role's version again"]
HARMLESS = {"none", "a new target", "an unknown field", "an ECDSA key", "an RSA key", "31 roles to search", *ROTATIONS}
SEEDED = [random.Random(seed).sample(sorted(MISTAKES), 2) for seed in range(int(os.environ.get("SEEDS", "25")))]
CASES = [[name] for name in MISTAKES] + [[first, second] for first in ROTATIONS for second in FALLS] + SEEDED


def python_tuf(url, cache, targets):
    updater = Updater(str(cache), url, bootstrap=(cache / "root.json").read_bytes())
    return {path: updater.get_targetinfo(path).length for path in targets}


def tuf_js(url, cache, targets):
    return json.loads(run("node", SOURCE / "tests/interop/js/update.js", url, cache, *targets))


@pytest.mark.parametrize("names", CASES, ids=" + ".join)
def test_check_foresees_what_the_clients_do(rig, names):
    folder, served, clients = rig.folder / "metadata", rig.folder / "served", [python_tuf, tuf_js]
    folder.mkdir()
    draft, rig.url = Draft(folder), rig.serve_folder(folder)
    draft.release()
    shutil.copytree(folder, served)
    for client in clients:
        (cache := rig.folder / client.__name__).mkdir()
        shutil.copy(folder / "1.root.json", cache / "root.json")
        assert client(rig.url, cache, draft.lengths()) == draft.lengths()

    draft.timestamp["version"] = draft.snapshot["version"] = 6
    for name in names:
        MISTAKES[name](draft)
    draft.release()
    failing = set(clients)
    for client in clients:
        with contextlib.suppress(Exception):
            if client(rig.url, rig.folder / client.__name__, draft.lengths()) == draft.lengths():
                failing.remove(client)

    check = [AUDITOR, "check", folder, "--against", served, "--root", served / "1.root.json", "--json"]
    result = json.loads(subprocess.run(check, stdout=subprocess.PIPE).stdout)
    if failing:
        assert result["verdict"] != "ok" or result["warnings"], failing
    elif result["verdict"] != "ok":
        run(*rig.command("audit", url=served))
        assert subprocess.run(rig.command("audit"), stdout=subprocess.DEVNULL).returncode in (1, 3), result
    # A check that always warns would pass all of the above.
    if set(names) <= HARMLESS:
        assert (failing, result["verdict"], result["warnings"]) == (set(), "ok", [])
