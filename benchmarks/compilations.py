"""Memory while one process compiles without end: python -m benchmarks.compilations

Every model and every tie holds a number of its own, so none can use the code of another. The models are as small
as an epidemic allows, since the cost is all compilation. It fails if memory or the count of memory maps keeps rising.
"""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxr0
from jaxr0 import Flow
from jaxr0._core.compilation import programs

from .measuring import machine

# The peak of the last third of a run may exceed that of the middle third by this share.
_SLACK = 0.1
_DAYS = np.arange(21.0)


def model_with(scale: float) -> jaxr0.Model:
    class Growth(jaxr0.Model):
        beta: float = 0.4
        gamma: float = 0.2

        compartments = ("I",)
        infected = ("I",)

        def flows(self, t: Any, y: Any) -> dict:
            return {
                "infection": Flow(None, "I", scale * self.beta * y["I"]),
                "recovery": Flow("I", None, self.gamma * y["I"]),
            }

        def initial_state(self) -> dict:
            return {"I": 10.0}

    return Growth()


def new_model(turn: int) -> None:
    scale = 1 + turn / 1000
    np.testing.assert_allclose(jaxr0.r0(model_with(scale)), 2 * scale, rtol=1e-6)


def new_tie(turn: int) -> None:
    share = 0.5 + turn / 5000
    counts = np.diff(10 * np.exp(0.3 * (1 - share) * _DAYS)) / (1 - share)
    found = jaxr0.fit(
        model_with(1.0),
        jaxr0.Cases(_DAYS[:-1], _DAYS[1:], counts),
        free={"beta": (0.1, 1)},
        tied={"gamma": lambda model: share * model.beta},
        observe="infection",
        likelihood=jaxr0.Poisson(),
        starts=1,
    )
    np.testing.assert_allclose(found.estimates["beta"], 0.3, rtol=1e-4)


def usage() -> tuple[float, int]:
    """Resident megabytes, and memory maps."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmRSS"].split()[0]) * 1024 / 1e6, Path("/proc/self/maps").read_bytes().count(b"\n")


def stays_flat(name: str, work: Callable[[int], None], turns: int) -> bool:
    start, readings = time.process_time(), []
    for turn in range(turns):
        work(turn)
        readings.append(usage())
        if (turn + 1) % max(turns // 12, 1) == 0:
            print(f"{turn + 1:6} {name}: {readings[-1][0]:6.0f} MB, {readings[-1][1]:6} maps", flush=True)
    first, middle, last = (part.max(axis=0) for part in np.array_split(np.array(readings), 3))
    peaks = "; ".join(f"{megabytes:.0f} MB, {maps:.0f} maps" for megabytes, maps in (first, middle, last))
    print(f"{turns} {name}, {(time.process_time() - start) / turns:.1f} CPU s each. Peaks by third: {peaks}")
    return bool(np.all(last <= (1 + _SLACK) * middle))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=500, help="each with a new tie; 0 for none")
    parser.add_argument("--models", type=int, default=2000, help="each of a new class; 0 for none")
    parser.add_argument(
        "--kept", type=int, default=programs.MOST_PROGRAMS, help="lower it for a short run to level off"
    )
    options = parser.parse_args()
    if sys.platform != "linux":
        print("This benchmark reads /proc, so it needs Linux.")
        return
    jax.config.update("jax_enable_compilation_cache", False)
    programs.MOST_PROGRAMS = options.kept
    print(machine())
    runs = ("models", new_model, options.models), ("fits", new_tie, options.fits)
    if rising := [run[0] for run in runs if run[2] >= 3 and not stays_flat(*run)]:
        sys.exit(f"Memory still rises in the {' and the '.join(rising)}.")


if __name__ == "__main__":
    main()
