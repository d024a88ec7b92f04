import os
from pathlib import Path

import hypothesis
import pytest

# No shrinking: each try can cost a solve.
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, phases=["explicit", "generate"]
)
hypothesis.settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data files, which the project does not ship."""
    if "JAXR0_TEST_DATA" not in os.environ:
        pytest.skip("set JAXR0_TEST_DATA to the folder of real counts")
    return Path(os.environ["JAXR0_TEST_DATA"])
