import functools
import operator
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
import xarray
import zarr

import jaxr0
from jaxr0._explore.sweep.provenance import provenance_of
from jaxr0._explore.sweep.rows import rows_of
from tests.examples import SEIR, SIR
from tests.explore.sweep import stored

ROOT = Path(__file__).parents[3]
GRID = {"beta": np.linspace(0.1, 1, 5), "gamma": [0.5, 0.25, 0.1]}
SCRIPT = """
import types, numpy as np, pandas, jaxr0
from scipy.interpolate import CubicSpline
SCALE, TABLE, SETTINGS = 2.0, np.arange(3.0), types.SimpleNamespace(power=1)
FRAME, CURVE, NAMES = pandas.DataFrame({"a": [1.0]}), CubicSpline([0, 1], [1, 4]), {"x", "y", "z"}
def helper(x, *, shift=0.0):
    return x * SCALE + TABLE[1] + shift + FRAME["a"][0] + CURVE(0.5) + len(NAMES)
class Base(jaxr0.Model):
    beta: float = 0.5
    gamma: float = 0.25
    other: float = 7.0
    offset = 10.0
    flows = initial_state = None
    @property
    def ratio(self):
        return helper(self.beta / self.gamma) ** SETTINGS.power + self.offset
class Mine(Base):
    pass
def measure(weight):
    return lambda model: weight * model.ratio
fn, model = measure(3.0), Mine()
"""


def ratio(model):
    return {"ratio": model.beta / model.gamma, "both": jax.numpy.stack([model.beta, model.gamma])}


def defined(script):
    names = {"__name__": "users_script"}
    exec(script, names)
    return names["fn"], names["model"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_xarray_opens_what_was_returned(tmp_path):
    options = {"grid": {"beta": [1, np.nan, 3]}, "samples": {"gamma": [1, 2]}, "out": tmp_path / "a.zarr"}
    for _ in ("written", "read back"):
        with pytest.warns(UserWarning, match="2 of 6 rows failed"):
            result = jaxr0.sweep(ratio, SIR(), chunk_size=4, **options)
        saved = xarray.open_dataset(tmp_path / "a.zarr")
        xarray.testing.assert_equal(saved, result)
        np.testing.assert_array_equal(saved["ratio"], [[1, 0.5], [np.nan, np.nan], [3, 1.5]])
    assert saved.attrs["jaxr0_sweep_format"] == 2 and saved["ok"].dtype == bool
    reopened = xarray.open_zarr(tmp_path / "a.zarr")
    assert reopened.where(reopened["ok"]).compute()["reason"].count() == 4 and reopened.max()["ratio"] == 3


def test_a_sweep_of_format_1_still_opens(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("sweep_format_1.zip"), tmp_path / "old.zarr")
    saved = xarray.open_zarr(tmp_path / "old.zarr")
    np.testing.assert_array_equal(saved["value"], [[2, np.nan], [4, np.nan]])
    assert saved["reason"].values.tolist() == [["", "invalid parameter"]] * 2
    # No code of the user's is involved, so on any Python the sweep must still know it as its own.
    fn, grid = operator.attrgetter("mean"), {"mean": [2, 4], "sd": [1, -1]}
    with pytest.warns(UserWarning, match="2 of 4 rows failed"):
        again = jaxr0.sweep(fn, jaxr0.Gamma(1, 1), grid=grid, out=tmp_path / "old.zarr")
    xarray.testing.assert_equal(again, saved.load())


@pytest.fixture(params=[1, 2])
def half_finished(request, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxr0._explore.sweep.provenance._tracer", lambda: "a later version")
    shutil.unpack_archive(Path(__file__).with_name(f"half_finished_format_{request.param}.zip"), tmp_path)
    return tmp_path


def test_a_half_finished_sweep_of_another_version_resumes(half_finished):
    before = xarray.open_zarr(half_finished).load()
    result = jaxr0.sweep(jaxr0.r0, stored.Vector(), grid=stored.GRID, out=half_finished)
    expected = np.outer(np.minimum(stored.GRID["temperature"], 35) / 40, stored.GRID["days"])
    np.testing.assert_allclose(result["r0"], expected, rtol=1e-6)
    assert before["ok"].sum() == 20 and (result["r0"] == before["r0"]).sum() == 20
    xarray.testing.assert_equal(xarray.open_zarr(half_finished).load(), result)


def test_a_sweep_of_another_version_is_still_told_from_others(half_finished, monkeypatch):
    before, resume = contents(half_finished), functools.partial(jaxr0.sweep, jaxr0.r0, out=half_finished)
    with pytest.raises(ValueError, match="differs in the parameter 'hosts'"):
        resume(stored.Vector(hosts=2e3), grid=stored.GRID)
    with pytest.raises(ValueError, match="differs in the grid"):
        resume(stored.Vector(), grid=stored.GRID | {"days": [4.0, 6.0]})
    monkeypatch.setattr(stored, "CAP", 27.0)  # of the saved rows, only the last two change
    with pytest.raises(ValueError, match="now give other values"):
        resume(stored.Vector(), grid=stored.GRID)
    assert contents(half_finished) == before


def test_there_is_a_warning_if_only_some_rows_speak_for_the_code(half_finished, monkeypatch):
    module = sys.modules["jaxr0._explore.sweep.sweep"]
    monkeypatch.setattr(module, "_CHUNKS_COMPARED", 2)
    monkeypatch.setattr(module, "_ROWS_COMPARED", 1)
    with pytest.warns(UserWarning, match="2 of its 5 saved chunks"):
        assert jaxr0.sweep(jaxr0.r0, stored.Vector(), grid=stored.GRID, out=half_finished)["ok"].all()


def test_an_edit_under_a_decorator_is_refused_and_the_trace_is_the_same_in_another_process(tmp_path, monkeypatch):
    code = "import sys; from tests.explore.sweep.stored import *; "
    code += "jaxr0.sweep(jaxr0.r0, Vector(), grid=GRID, out=sys.argv[1])"
    subprocess.run([sys.executable, "-c", code, tmp_path], cwd=ROOT, check=True)
    assert jaxr0.sweep(jaxr0.r0, stored.Vector(), grid=stored.GRID, out=tmp_path)["ok"].all()
    monkeypatch.setattr(stored, "CAP", 39.0)
    with pytest.raises(ValueError, match="differs in the code"):
        jaxr0.sweep(jaxr0.r0, stored.Vector(), grid=stored.GRID, out=tmp_path)


def interrupted_at(write, monkeypatch):
    """Stop the sweep just before one of its writes."""
    real, calls = zarr.Array.__setitem__, iter(range(10**6))

    def set_or_stop(array, *args):
        if next(calls) == write:
            raise KeyboardInterrupt
        real(array, *args)

    monkeypatch.setattr(zarr.Array, "__setitem__", set_or_stop)


def assert_partial(path, expected):
    saved = xarray.open_zarr(path).load()
    done, blank = saved["ok"].values, np.isnan(saved["ratio"].values)
    np.testing.assert_array_equal(saved["ratio"].values[~blank], expected["ratio"].values[~blank])
    np.testing.assert_array_equal(saved["both"].values[done], expected["both"].values[done])
    assert not done.all() and not done[blank].any()
    assert (saved["status"].values[blank] == -1).all() and (saved["reason"].values[blank] == "not done").all()
    return int(done.sum())


@hypothesis.settings(max_examples=5)
@hypothesis.given(st.integers(0, 15), st.integers(1, 4), st.sampled_from([None, 2]))
def test_a_sweep_stopped_at_any_write_resumes_to_the_same_result(tmp_path_factory, write, columns, new_size):
    grid = {"beta": np.linspace(1, 2, 16 // columns), "gamma": np.arange(1, columns + 1)}
    expected, out = jaxr0.sweep(ratio, SIR(), grid=grid, chunk_size=4), tmp_path_factory.mktemp("empty")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupted_at(write, patch)
        jaxr0.sweep(ratio, SIR(), grid=grid, out=out, chunk_size=4)
    if any(out.iterdir()):
        assert_partial(out, expected)
    xarray.testing.assert_identical(jaxr0.sweep(ratio, SIR(), grid=grid, out=out, chunk_size=new_size), expected)
    xarray.testing.assert_equal(xarray.open_zarr(out).load(), expected)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_another_process_resumes_after_a_kill_and_skips_what_is_done(tmp_path, monkeypatch):
    shared = "from tests.examples import SIR\nimport jax\nmodel = SIR()\n" + (
        'def fn(m): return {"ratio": m.beta / m.gamma, "both": jax.numpy.stack([m.beta, m.gamma])}\n'
    )
    dying = """
import os, signal, sys, zarr, jaxr0
real, calls = zarr.Array.__setitem__, iter(range(999))
zarr.Array.__setitem__ = lambda *args: os.kill(os.getpid(), signal.SIGKILL) if next(calls) == 26 else real(*args)
jaxr0.sweep(fn, model, grid={"beta": range(1, 33)}, out=sys.argv[1], chunk_size=4)
"""
    out, grid, (fn, model) = tmp_path / "a.zarr", {"beta": range(1, 33)}, defined(shared)
    assert subprocess.run([sys.executable, "-c", shared + dying, out], cwd=ROOT).returncode == -signal.SIGKILL
    expected = jaxr0.sweep(ratio, model, grid=grid, chunk_size=4)
    done, evaluated, kernel = assert_partial(out, expected), [], jaxr0._explore.sweep.kernel.evaluate_chunk
    monkeypatch.setattr(
        "jaxr0._explore.sweep.kernel.evaluate_chunk", lambda *args: evaluated.append(1) or kernel(*args)
    )
    xarray.testing.assert_identical(jaxr0.sweep(fn, model, grid=grid, out=out), expected)
    assert done >= 16 and len(evaluated) == (32 - done) // 4 + 1  # one chunk is compared


def test_damaged_blocks_are_computed_again(tmp_path):
    expected = jaxr0.sweep(ratio, SIR(), grid=GRID, out=tmp_path, chunk_size=4)
    (tmp_path / "ratio/c/0/0").unlink()
    (tmp_path / "both/c/3/0/0").write_bytes(b"")
    xarray.testing.assert_identical(jaxr0.sweep(ratio, SIR(), grid=GRID, out=tmp_path), expected)
    xarray.testing.assert_equal(xarray.open_zarr(tmp_path).load(), expected)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    out = tmp_path_factory.mktemp("finished")
    jaxr0.sweep(*defined(SCRIPT), grid=GRID, out=out)
    return out


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("Mine()", "Base()", "the model's class"),
        ("Mine()", "Mine(other=8)", "the parameter 'other'"),
        ("beta / self", "beta * self", "the code"),
        ("= 2.0,", "= 2.5,", "the code"),
        ("arange(3.0)", "zeros(3)", "the code"),
        ("[1.0]", "[2.0]", "the code"),
        ("[1, 4]", "[1, 5]", "the code"),
        ("shift=0.0", "shift=1.0", "the code"),
        ("power=1", "power=2", "the code"),
        ("offset = 10.0", "offset = 11.0", "the code"),
        ("measure(3.0)", "measure(4.0)", "the code"),
        ("measure(3.0)", "lambda model: model.ratio", "the code"),
    ],
)
def test_another_sweeps_output_is_refused_by_name_and_left_alone(finished, old, new, named):
    before = contents(finished)
    with pytest.raises(ValueError, match=f"another sweep, which differs in {named}"):
        jaxr0.sweep(*defined(SCRIPT.replace(old, new)), grid=GRID, out=finished)
    assert contents(finished) == before


def test_a_changed_grid_is_refused_but_not_comments_or_unused_values(finished):
    for grid in (GRID | {"gamma": [0.5, 0.25, 0.11]}, dict(reversed(GRID.items()))):
        with pytest.raises(ValueError, match="differs in the grid"):
            jaxr0.sweep(*defined(SCRIPT), grid=grid, out=finished)
    edited = "# A comment\n" + SCRIPT.replace("beta: float = 0.5", "beta: float = 9")
    assert jaxr0.sweep(*defined(edited), grid=GRID, out=finished)["ok"].all()


def test_transformations_and_options_of_one_function_are_told_apart():
    variants = lambda: [
        jaxr0.r0,
        jax.jit(jaxr0.growth_rate),
        jax.grad(jaxr0.r0),
        jax.grad(jaxr0.growth_rate),
        jax.value_and_grad(jaxr0.r0),
        functools.partial(jaxr0.r0, rtol=1e-3),
        functools.partial(jaxr0.r0, method=jaxr0.Fourier(3)),
        functools.partial(jaxr0.r0, method=jaxr0.Fourier(4)),
    ]
    digests = lambda: [provenance_of(fn, SIR(), rows_of(SIR(), GRID, None)).code for fn in variants()]
    assert provenance_of(jaxr0.r0, SEIR(), rows_of(SEIR(), GRID, None)).is_fully_traced
    assert digests() == digests() and len(set(digests())) == 8


def test_a_change_that_no_trace_sees_is_caught_by_its_values(tmp_path, monkeypatch):
    capped = lambda beta: np.minimum(beta, float(os.environ["SWEEP_CAP"]))
    fn = lambda model: jax.pure_callback(capped, jax.typeof(model.beta), model.beta, vmap_method="expand_dims")
    monkeypatch.setenv("SWEEP_CAP", "1")
    for _ in range(2):
        jaxr0.sweep(fn, SIR(), grid=GRID, out=tmp_path, chunk_size=2)
    monkeypatch.setenv("SWEEP_CAP", "0.99")
    with pytest.raises(ValueError, match="now give other values"):
        jaxr0.sweep(fn, SIR(), grid=GRID, out=tmp_path)


def test_a_function_that_counts_its_calls_resumes_and_is_not_traced_for_each_chunk(tmp_path):
    traces = []
    counting = lambda model: traces.append(1) or model.beta
    jaxr0.sweep(counting, SIR(), grid=GRID, out=tmp_path, chunk_size=1)
    assert len(traces) <= 5  # of 15 chunks
    assert jaxr0.sweep(counting, SIR(), grid=GRID, out=tmp_path)["ok"].all()


def test_nothing_else_is_overwritten(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    zarr.create_group(tmp_path / "other.zarr")
    zarr.create_group(tmp_path / "newer.zarr", attributes={"jaxr0_sweep_format": 3})
    before = contents(tmp_path)
    for out in (tmp_path, tmp_path / "notes.txt", tmp_path / "other.zarr"):
        with pytest.raises(FileExistsError, match="not the output of a sweep"):
            jaxr0.sweep(ratio, SIR(), grid=GRID, out=out)
    with pytest.raises(ValueError, match="has sweep format 3"):
        jaxr0.sweep(ratio, SIR(), grid=GRID, out=tmp_path / "newer.zarr")
    with pytest.raises(ValueError, match="cannot name a variable"):
        jaxr0.sweep(lambda model: {"../notes": model.beta}, SIR(), grid=GRID, out=tmp_path / "new.zarr")
    assert contents(tmp_path) == before
