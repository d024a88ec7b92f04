"""R0 of random nonlinear flow models, each held to a plain simulation.

Fails if any draw is wrong, or if 1% or more are refused or undecided.
"""

import argparse
import collections
import fnmatch
import time

import jax
import numpy as np

from ..measuring import machine
from .judge import RIGHT, TOLERANCE, UNDECIDED, WRONG
from .structures import STRUCTURES
from .trial import REFUSED, trial

COLUMNS = (RIGHT, WRONG, REFUSED, UNDECIDED)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.flow_models", description=__doc__)
    parser.add_argument("--draws", type=int, default=10_000, help="in all, shared among the structures")
    parser.add_argument("--structures", nargs="+", default=["*"], metavar="NAME", help="names, or patterns: 'guard*'")
    parser.add_argument("--seed", type=int, default=0, help="picks the numbers, and each structure's unit of time")
    options = parser.parse_args()
    if unknown := [pattern for pattern in options.structures if not fnmatch.filter(STRUCTURES, pattern)]:
        parser.error(f"no structure matches {unknown[0]!r}. Choose from {', '.join(STRUCTURES)}")
    names = [name for name in STRUCTURES if any(fnmatch.fnmatch(name, pattern) for pattern in options.structures)]
    if options.draws < len(names):
        parser.error(f"--draws must be at least the number of structures, {len(names)}")

    print(f"{machine()}\nRight means within {TOLERANCE:g} of the simulation's R0.\n")
    print(f"{'structure':28}{'unit':6}{''.join(f'{column:>10}' for column in COLUMNS)}{'CPU s':>8}")
    total, cells = collections.Counter(), lambda counts: "".join(f"{counts[column]:10}" for column in COLUMNS)
    for name, share in zip(names, np.array_split(range(options.draws), len(names)), strict=True):
        start = time.process_time()
        result = trial(name, len(share), options.seed)
        counts = collections.Counter(result.verdicts)
        total += counts
        firsts = [f"first {kind}: draw {np.argmax(result.verdicts == kind)}" for kind in COLUMNS[1:] if counts[kind]]
        notes = "; ".join([*firsts, *list(result.refusals.values())[:1]])
        print(
            f"{name:28}{result.unit:6}{cells(counts)}{time.process_time() - start:8.1f}  {notes}".rstrip(), flush=True
        )
        jax.clear_caches()  # no structure reuses another's code
    print(f"{f'all {len(names)} structures':34}{cells(total)}{time.process_time():8.1f}")
    raise SystemExit(total[WRONG] > 0 or total[REFUSED] + total[UNDECIDED] >= 0.01 * options.draws)


if __name__ == "__main__":
    main()
