import gc
import os
import tempfile
from pathlib import Path

import hypothesis
import pytest

from tests import shapes

shapes.install()  # before anything imports jaxr0

# No shrinking: each try can cost a solve.
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, phases=["explicit", "generate"]
)
hypothesis.settings.load_profile("seeded")
gc.set_threshold(200_000, 50, 1000)  # tracing makes millions of objects that live on
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_configure(config):
    """Lets the workers, and the processes that tests start, share what any of them compiles in this run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**32)  # with a size, JAX locks the folder
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data files, which the project does not ship."""
    if "JAXR0_TEST_DATA" not in os.environ:
        pytest.skip("set JAXR0_TEST_DATA to the folder of real counts")
    return Path(os.environ["JAXR0_TEST_DATA"])
