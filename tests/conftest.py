import os
import warnings

import hypothesis
import numpy as np
import pytest

import tdkeras as td
from tdkeras.support.program import prefer_quick_compiling
from tdkeras.tuning import TUNING
from tests.helpers import collect_rarely, small_recipe

hypothesis.settings.register_profile(
    "seeded", derandomize=True, max_examples=20, deadline=None, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_configure():
    """Gives each worker its own cores, as TensorFlow's threads would otherwise fight for all."""
    worker, count = (os.environ.get(f"PYTEST_XDIST_WORKER{end}") for end in ("", "_COUNT"))
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[int(worker[2:]) :: int(count)] or cores)
        # With a single thread, TensorFlow would not run the steps in the way that users get.
        os.environ.setdefault("TF_NUM_INTEROP_THREADS", "2")


def pytest_collection_modifyitems(items):
    """The longest files start first, so that the workers end together."""
    longest = [
        "textbook",
        "long_runs",
        "units",
        "interventions",
        "first_guesses",
        "never_silently_wrong",
        "solver",
        "conditions",
        "docs",
        "parameters",
        "users_tensorflow",
        "runners",
        "control",
        "verifier",
        "stopping",
        "approximations",
        "endless",
        "families",
        "release_1",
        "release_2",
        "jumps",
        "choices",
        "reflection",
    ]
    ranks = {f"test_{name}.py": rank for rank, name in enumerate(longest)}
    items.sort(key=lambda item: ranks.get(item.path.name, len(ranks)))


@pytest.fixture(scope="session", autouse=True)
def rare_collections():
    collect_rarely()


@pytest.fixture(scope="session", autouse=True)
def quick_compiling():
    """Before a test of its own can use XLA first."""
    prefer_quick_compiling()


@pytest.fixture(scope="session")
def call():
    """merton_call by the default recipe, on fewer steps."""
    return td.solve(td.catalogue.merton_call(), td.Recipe(steps=1000))


@pytest.fixture(scope="session")
def basket():
    """A barely trained American basket, whose model holds both g and an obstacle."""
    problem = td.finance.option(
        spots=[90, 100, 110, 100],
        strike=100,
        maturity=0.5,
        rate=0.05,
        volatilities=0.3,
        correlation=0.95,
        jumps=td.catalogue.merton_call().jumps,
        kind="put",
        on="mean",
        exercise="american",
    )
    return td.solve(problem, small_recipe(steps=60))


@pytest.fixture
def always_xla(monkeypatch):
    """Even a short run is compiled, if its recipe allows."""
    monkeypatch.setitem(vars(TUNING), "long_run", 0)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def anywhere():
    """Lets a test evaluate a solution on fresh paths, a few of which leave the domain."""
    with warnings.catch_warnings(action="ignore", category=td.ExtrapolationWarning):
        yield
