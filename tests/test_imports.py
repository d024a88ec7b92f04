"""Plotting, tables and clusters are loaded only by the calls that need them."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxr0

REACH_EVERY_NAME = """
import sys, jaxr0, jax
assert jax.numpy.ones(1).dtype == "float64"
for module in jaxr0, jaxr0.models:
    for name in set(module.__all__) - {"plot"}:
        getattr(module, name)
"""
USE_THE_VERBS = """
model, days = jaxr0.models.BirthDeath(), jax.numpy.arange(9.0)
jaxr0.r0(model), jaxr0.growth_rate(model), jaxr0.outbreak_probability(model, days, {"I": 1})
cases = jaxr0.Cases(days[:-1], days[1:], jaxr0.simulate(model, days).incidence["birth"])
jaxr0.fit(model, cases, free={"birth_rate": (0.1, 1)}, likelihood=jaxr0.Poisson(), starts=2)
"""
REPORT = 'print(*{"matplotlib", "pandas", "xarray", "dask", "distributed"} & set(sys.modules))'


def heavy_modules_after(*steps):
    done = subprocess.run([sys.executable, "-c", "\n".join([*steps, REPORT])], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.split())


def test_import_turns_on_64_bits_and_no_public_name_loads_anything_heavy():
    assert heavy_modules_after(REACH_EVERY_NAME) == set()


@pytest.mark.slow
def test_verbs_that_return_no_table_load_nothing_heavy():
    assert heavy_modules_after(REACH_EVERY_NAME, USE_THE_VERBS) == set()


@pytest.mark.slow
def test_a_heavy_import_behind_a_lazy_name_is_noticed(tmp_path):
    copy = shutil.copytree(Path(jaxr0.__file__).parent, tmp_path / "jaxr0")
    source = copy / Path(*jaxr0.r0.__module__.split(".")[1:]).with_suffix(".py")
    source.write_text(source.read_text(encoding="utf-8") + "import pandas\n", encoding="utf-8")
    assert heavy_modules_after(f"import sys; sys.path.insert(0, {str(tmp_path)!r})", REACH_EVERY_NAME) == {"pandas"}
