"""The peak memory of a sweep of ten million R0 values: python -m benchmarks.sweep_memory"""

import argparse
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxr0

from .measuring import machine, timed

_ROWS_PER_P0 = 10_000


def peak_megabytes() -> float:
    """Of the whole process so far, with Python, JAX and the compiler."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def report(rows: int, out: Path) -> None:
    model = jaxr0.models.Chikungunya()
    grid = {
        "p0": np.linspace(0.5, 2, rows // _ROWS_PER_P0) * float(model.p0),
        "epsilon": np.linspace(0, 1, 100),
        "vector_death_rate": np.linspace(1 / 40, 1 / 15, 10),
        "recovery_rate": np.linspace(1 / 10, 1 / 4, 10),
    }
    seconds, result = timed(lambda: jaxr0.sweep(jaxr0.r0, model, grid=grid, out=out))
    peak, held = peak_megabytes(), result.nbytes / 1e6
    on_disk = sum(path.stat().st_size for path in out.rglob("*") if path.is_file()) / 1e6
    print(
        f"{result['ok'].size:>12,} rows, {int((~result['ok']).sum())} failed, {seconds:.0f} s: peak {peak:.0f} MB, "
        f"results {held:.0f} MB, beyond them {peak - held:.0f} MB; on disk {on_disk:.0f} MB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=10, help="of rows in the large sweep")
    large = parser.parse_args().millions * 10**6
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, large):  # the small one first, since a peak never falls
            report(rows, Path(folder, f"{rows}.zarr"))


if __name__ == "__main__":
    main()
