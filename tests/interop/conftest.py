import os

import pytest

from rig import Rig

# No test may reach a proxy or a cloud account that this machine happens to be set up for.
for name in [name for name in os.environ if name.lower().endswith("_proxy") or name.startswith("AWS_")]:
    del os.environ[name]


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    with rig.cleanup:
        yield rig
