import os
from pathlib import Path

import pytest
from hypothesis import settings

import spectralct as sct
from support import STUDY, write_toml

# Two test processes share the cores, so idle threads should sleep. The workers inherit this.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of outside data, which is not part of the project."""
    if not os.environ.get("SPECTRALCT_TEST_DATA"):
        pytest.skip("SPECTRALCT_TEST_DATA is not set")
    return Path(os.environ["SPECTRALCT_TEST_DATA"]).resolve()


@pytest.fixture(params=sct.info()["simd available"].split(", "))
def simd(request, monkeypatch):
    """Runs a test on each instruction set that this machine has."""
    monkeypatch.setenv("SPECTRALCT_SIMD", request.param)
    return request.param


@pytest.fixture
def simulate(tmp_path):
    """Simulates the small study, with some of its sections replaced."""

    def run(name="scan", **sections):
        return sct.simulate(
            write_toml(tmp_path / f"{name}.toml", STUDY | sections), tmp_path / name
        )

    return run
