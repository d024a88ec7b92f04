"""R0 on random awkward systems, beside an independent SciPy computation. None may be silently wrong.

Rates span five decades and jump at random times; some seasons are empty, and some systems
are reducible. The coefficients are piecewise constant, so SciPy's matrix exponential gives the
monodromy matrix with no ODE solver at all.
"""

import argparse
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.sparse.csgraph import connected_components

import jaxr0

PERIOD, SIZE, SEASONS = 365.0, 4, 4


class Sample(NamedTuple):
    starts: np.ndarray
    new: np.ndarray  # seasons x size x size
    rest: np.ndarray


def random_sample(seed: int) -> Sample:
    random = np.random.default_rng(seed)
    rates = lambda *shape: 10 ** random.uniform(-4, 1, shape)
    seasons = lambda *shape: random.lognormal(0, 0.7, (SEASONS, *shape))
    links = lambda share: random.random((SIZE, SIZE)) < share
    new = rates(SIZE, SIZE) * links(0.3) * seasons(SIZE, SIZE) * (random.random((SEASONS, 1, 1)) < 0.7)
    moves = rates(SIZE, SIZE) * links(0.3) * (1 - np.eye(SIZE)) * seasons(SIZE, SIZE)
    leaving = moves.sum(axis=1) + rates(SIZE) * seasons(SIZE)
    return Sample(np.sort(random.uniform(0, PERIOD, SEASONS)), new, leaving[:, None, :] * np.eye(SIZE) - moves)


def _log_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(left[:, :, None] + right[None], axis=1)


def _log_radius(matrices: np.ndarray, lengths: np.ndarray) -> float:
    """For an irreducible system. Kept in logarithms, because entries can pass 1e-308."""
    total = np.log(np.eye(len(matrices[0])))
    for matrix, length in zip(matrices, lengths, strict=True):
        halvings = max(0, int(np.ceil(np.log2(np.abs(matrix).sum() * length + 1e-300))))
        reach = np.linalg.matrix_power((matrix != 0) + np.eye(len(matrix)), len(matrix)) > 0
        logs = np.log(np.where(reach, np.maximum(expm(matrix * length / 2**halvings), 0), 0))
        for _ in range(halvings):
            logs = _log_product(logs, logs)
        total = _log_product(logs, total)
    # Balance by the best cycle mean, so that `eigvals` sees numbers that it can hold.
    power, mean = total, -np.inf
    for length in range(1, len(total) + 1):
        mean, power = max(mean, np.diag(power).max() / length), (power[:, :, None] + total).max(axis=1)
    paths = total - mean
    for _ in total:
        paths = np.maximum(paths, (paths[:, :, None] + paths).max(axis=1) - 1e-9)
    scale = paths[:, np.argmax(np.diag(paths))]
    return mean + float(np.log(np.abs(np.linalg.eigvals(np.exp(total - mean + scale - scale[:, None]))).max()))


def scipy_r0(sample: Sample) -> float:
    lengths = np.diff(sample.starts, append=sample.starts[0] + PERIOD)
    count, labels = connected_components((sample.new - sample.rest != 0).any(axis=0), connection="strong")
    best = 0.0
    for label in range(count):
        new, rest = (m[:, labels == label][:, :, labels == label] for m in (sample.new, sample.rest))
        if new.any():
            with np.errstate(divide="ignore"):
                radius = lambda s, new=new, rest=rest: _log_radius(new * np.exp(-s) - rest, lengths)
                low = 15.0
                while radius(low) < 0:
                    low -= 3
                best = max(best, float(np.exp(brentq(radius, low, low + 3, xtol=1e-11))))
    return best


def as_system(sample: Sample) -> jaxr0.LinearSystem:
    new, rest = (jaxr0.Steps(sample.starts, values, PERIOD) for values in (sample.new, sample.rest))
    return jaxr0.LinearSystem(new, rest, PERIOD)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1000)
    errors, refused = {}, []
    for seed in range(parser.parse_args().models):
        sample = random_sample(seed)
        try:
            value = float(jaxr0.r0(as_system(sample)))
        except RuntimeError:
            refused.append(seed)
            continue
        expected = scipy_r0(sample)
        errors[seed] = abs(value / expected - 1) if expected else value
    wrong = [seed for seed, error in errors.items() if not error <= 1e-6]
    print(f"{len(errors)} answered, worst relative error {max(errors.values()):.1e}")
    print(f"silently wrong: {len(wrong)} {wrong}\nrefused with an error: {len(refused)} {refused}")
    raise SystemExit(bool(wrong))


if __name__ == "__main__":
    main()
