import subprocess
import sys

import jax
import numpy as np

from jaxr0._core.tracing.trigonometry import POLYNOMIALS
from tests.examples import near
from tests.reference.values import REFERENCE


def test_the_polynomial_sine_and_cosine_are_exact_to_rounding():
    x = np.random.default_rng(0).uniform(-1, 1, 10_000) * np.logspace(-3, 5, 10_000)
    np.testing.assert_allclose(jax.vmap(POLYNOMIALS["cos"])(x), np.cos(x), rtol=0, atol=5e-16)
    np.testing.assert_allclose(jax.vmap(POLYNOMIALS["sin"])(x), np.sin(x), rtol=0, atol=5e-16)


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_in_32_bits_a_verb_warns_and_is_roughly_right(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    done = run_python("import jaxr0; print(jaxr0.r0(jaxr0.models.Chikungunya()))")
    assert "32-bit floats" in done.stderr
    assert float(done.stdout) == near(REFERENCE["Chikungunya"]["r0"], rel=1e-3)
