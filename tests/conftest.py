import os
import zlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import indirect_nb as inb

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption("--sample", type=int, default=1, help="run a fixed one in so many tests")
    parser.addoption("--keep", default="", help="leave no test with this marker out of the sample")


def pytest_collection_modifyitems(config, items):
    for item in items:
        if "R" in item.fixturenames:
            item.add_marker(pytest.mark.r)
        if "check_against_truth" in item.function.__code__.co_names:
            item.add_marker(pytest.mark.study)
    items[:] = [
        item
        for item in items
        if zlib.crc32(item.nodeid.encode()) % config.getoption("sample") == 0
        or item.get_closest_marker(config.getoption("keep"))
    ]


@pytest.fixture
def R():
    """A private R environment. Without R this fails; deselect such tests with -m 'not r'."""
    from support import RSession

    return RSession()


@pytest.fixture(params=["numpy", pytest.param("r", marks=pytest.mark.r)])
def engine(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(2004)


@pytest.fixture
def rats_fit():
    return inb.glm("tumors ~ treated", inb.datasets.rats(), "poisson", engine="numpy")


@pytest.fixture
def mixed():
    """Synthetic data with every kind of column, and a response for every family."""
    rng = np.random.default_rng(5)
    n = 240
    x, g = rng.normal(size=n), rng.choice(["b", "A", "c d"], n)
    eta = 0.25 * np.tanh(x) + 0.2 * (g == "A")
    trials = rng.integers(2, 9, n)
    hits = rng.binomial(trials, 0.3 + eta / 2)
    return pd.DataFrame(
        {
            "x": x,
            "u": rng.uniform(1, 3, n),
            "g": g,
            "h": pd.Categorical(rng.choice(["lo", "hi"], n), ["lo", "hi"]),
            "o": pd.Categorical(rng.choice(["s", "m", "l"], n), ["s", "m", "l"], ordered=True),
            "flag": rng.random(n) < 0.4,
            "k": rng.integers(1, 4, n),
            "odd name": rng.normal(size=n),
            "id": rng.integers(40, size=n),
            "w": rng.integers(1, 4, n).astype(float),
            "normal": 3 + eta + rng.normal(size=n) / 2,
            "positive": rng.gamma(6, np.exp(eta) / 6),
            "count": rng.poisson(np.exp(1 + eta) * rng.gamma(3, 1 / 3, n)),
            "binary": (rng.random(n) < 0.3 + eta / 2).astype(int),
            "hits": hits,
            "misses": trials - hits,
            "trials": trials,
            "share": hits / trials,
        }
    )
