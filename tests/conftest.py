import gc
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

SHARED = Path(__file__).parents[2] / "shared"

settings.register_profile(
    "quick", max_examples=10, derandomize=True, deadline=None, suppress_health_check=HealthCheck
)
settings.load_profile("quick")
torch.set_num_threads(1)


def outside_data(name):
    if not (SHARED / name).is_file():
        pytest.skip(f"{name} is outside data, looked for in a folder `shared` beside the checkout")
    return SHARED / name


@pytest.fixture(scope="session")
def reference():
    """What the authors' program computes for one small channel."""
    return dict(np.load(outside_data("reference/classical.npz")))


@pytest.fixture(scope="session")
def factory():
    """The path of the ray-traced channels."""
    return outside_data("channels/factory_60ghz.npz")


@pytest.fixture(scope="session")
def city():
    """The ray-traced paths of a city's links."""
    return dict(np.load(outside_data("channels/munich_28ghz_paths.npz")))


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def in_double(monkeypatch):
    """Keep the networks in double precision at any SNR, for a test of exact algebra."""
    monkeypatch.setattr("krosbl_torch.estimation.precision._MOST_SNR", 0)


def pytest_collection_finish():
    """The tests make many small tensors, for which the collector need not walk every import."""
    gc.freeze()
    gc.set_threshold(50_000)
