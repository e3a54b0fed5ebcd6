import gc
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

sys.argv = sys.argv[:1]  # PETSc would read pytest's options
pytest.register_assert_rewrite("helpers")
# Compiling forms makes millions of objects, and each collection walks all that earlier tests have left.
gc.set_threshold(100_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws constants from the loaded modules, so earlier tests would change its examples.
providers._get_local_constants = lambda: providers._local_constants


def tier(item):
    return item.path.parent.name


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if tier(item) == "workflows":
            item.add_marker(pytest.mark.slow)
    if items and all(tier(item) == "unit" for item in items):
        assert "firedrake" not in sys.modules, "a unit test imports Firedrake; move it to tests/solver"
        sys.modules["firedrake"] = None  # so that importing it fails


@pytest.fixture(scope="session")
def samples():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the third-party sample files are not beside this checkout")
    return folder


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
