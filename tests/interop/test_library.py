"""The library's example, as the manual has it run."""

import os

from rig import run, wait_for
from sigstore_layout import NPM_KEYS, TRUSTED_ROOT, SigstoreLayout, trusted_root


def test_the_example_installs_only_what_the_quorum_has_signed(rig):
    repository = rig.repository(SigstoreLayout)
    repository.release(1, False)
    repository.release(2, False)
    node = rig.node()
    wait_for(f"{node}/checkpoint")
    root, auditors = repository.folder / "1.root.json", rig.auditors_file(node, node)

    def install(folder):
        folder.mkdir()
        arguments = (root, rig.url, f"{rig.url}/targets", auditors, TRUSTED_ROOT, NPM_KEYS)
        run(os.environ["INSTALL_EXAMPLE"], *arguments, cwd=folder)
        return {path.name: path.read_text() for path in folder.glob("downloads/**/*.json")}

    mended = {TRUSTED_ROOT: trusted_root(2), "keys.json": '{"keys": []}'}
    assert install(rig.folder / "first") == mended
    wait_for(f"{node}/signatures/{repository.stamp(1)}", 409)
    assert install(rig.folder / "second") == mended
