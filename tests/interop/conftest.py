import os

import pytest

from cluster import Cluster
from postgres import Postgres
from rig import Rig

# No test may reach a proxy, a cloud account or a database that this machine happens to be set up for.
for name in list(os.environ):
    if name.lower().endswith("_proxy") or name.startswith(("AWS_", "PG", "TUF_AUDITOR_DATABASE")):
        del os.environ[name]


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path)
    with rig.cleanup:
        yield rig


@pytest.fixture
def database(rig):
    # With these, a crash loses every commit that did not itself ask to be durable.
    return Postgres(rig, synchronous_commit="off", wal_writer_delay="10s")


@pytest.fixture
def cluster(rig, database):
    return Cluster(rig, database)
