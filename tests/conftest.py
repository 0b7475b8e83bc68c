import signal

import cvxpy as cp
import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from tests.cases import SOLVERS

matplotlib.use("Agg")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    if cp.__version__.startswith("1.8."):  # it finds a sum's shape by adding up np.empty
        config.addinivalue_line("filterwarnings", "ignore:.* encountered in reduce:RuntimeWarning")


@pytest.fixture(params=SOLVERS)
def solver(request):
    return request.param


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file in a fresh folder."""

    def written(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return written
