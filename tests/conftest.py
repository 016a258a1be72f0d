import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

_PROJECT = Path(__file__).parent.parent
# Subprocesses inherit it, so the kernels are compiled once, and the user's own cache is left alone.
os.environ.setdefault("FASTSB_CACHE_DIR", str(_PROJECT / ".cache"))


@pytest.fixture
def real_scan():
    """Finds a scan in the folder that FASTSB_TEST_DATA names; they are not distributed with the project."""

    def find(name):
        path = Path(os.environ.get("FASTSB_TEST_DATA", _PROJECT / "tests" / "data"), name)
        if not path.exists():
            pytest.skip(f"{name} is not in FASTSB_TEST_DATA")
        return path

    return find


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path
