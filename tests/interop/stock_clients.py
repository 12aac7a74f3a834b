"""Unmodified TUF clients, each on its first install."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from rig import Quiet
from sigstore_layout import TRUSTED_ROOT

NAMES = ["python-tuf", "tuf-js", "@sigstore/tuf", "sigstore-python"]
PYTHON_TUF = """
import sys
from pathlib import Path
from tuf.ngclient import Updater

url, root, folder, target = sys.argv[1:]
updater = Updater(folder, url, folder, f"{url}/targets", bootstrap=Path(root).read_bytes())
print(Path(updater.download_target(updater.get_targetinfo(target))).read_text(), end="")
"""


class InstallError(Exception):
    pass


class StockClient:
    """Sigstore's clients have a default URL, so whatever is not for loopback goes to a proxy that refuses it."""

    def __init__(self, rig, name):
        self.rig, self.name, self.strays = rig, name, []
        strays = self.strays

        class Trap(Quiet):
            def do_GET(self):
                strays.append(self.path)
                self.send_error(403)

            do_CONNECT = do_GET

        self.trap = rig.serve(Trap)

    def install(self, url, target=TRUSTED_ROOT):
        folder, root = tempfile.mkdtemp(dir=self.rig.folder), self.rig.folder / "metadata/1.root.json"
        if self.name == "python-tuf":
            return self.run(folder, sys.executable, "-c", PYTHON_TUF, url, root, folder, target)
        if self.name == "sigstore-python":
            self.run(folder, sys.executable, "-m", "sigstore", "--instance", url, "trust-instance", root)
            [downloaded] = Path(folder).rglob(target)
            return downloaded.read_text()
        return self.run(folder, "node", Path(__file__).parent / "js/install.js", self.name, url, root, folder, target)

    def run(self, home, *command):
        proxies = {"http_proxy": self.trap, "https_proxy": self.trap, "no_proxy": "127.0.0.1"}
        env = {"PATH": os.environ["PATH"], "HOME": home, **proxies}
        result = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
        assert not self.strays
        if result.returncode != 0:
            raise InstallError(result.stderr)
        return result.stdout
