"""The time for one R0, beside SciPy, at a relative error of 1e-6."""

import jax
import numpy as np

import jaxr0

from .measuring import best_of, machine, timed
from .scipy_peer import floquet_r0

ROWS, PEER_ROWS = 16_384, 40


def chikungunya_rows(count: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    return {
        "p0": random.uniform(1e5, 5e5, count),
        "epsilon": random.uniform(0, 0.9, count),
        "vector_death_rate": random.uniform(1 / 40, 1 / 10, count),
        "vector_onset_rate": random.uniform(1 / 14, 1 / 4, count),
    }


def scipy_chikungunya(
    p0: float, epsilon: float, mu: float, gamma: float, phase: float = np.pi / 6, **accuracy: float
) -> float:
    rest = np.array([[gamma + mu, 0, 0, 0], [-gamma, mu, 0, 0], [0, -1 / 4, 1 / 4, 0], [0, 0, -1 / 4, 1 / 7]])
    bites = np.zeros((4, 4))
    bites[0, 3] = p0 / 4 / 785_000
    new = lambda t: bites * (1 + epsilon * np.cos(2 * np.pi * t / 364 - phase))
    return floquet_r0(new, lambda t: rest, [0, 364], **accuracy)


def main() -> None:
    print(machine())
    model, rows = jaxr0.models.Chikungunya(), chikungunya_rows(ROWS)
    first = list(zip(*rows.values(), strict=True))[:PEER_ROWS]
    truth = np.array([scipy_chikungunya(*row, rtol=1e-12, xtol=1e-11) for row in first])
    error = lambda values: np.max(np.abs(np.asarray(values)[:PEER_ROWS] / truth - 1))

    seconds, values = best_of(3, lambda: [scipy_chikungunya(*row) for row in first])
    peer = seconds / PEER_ROWS
    print(f"SciPy          {peer * 1e6:9.1f} µs per R0              error {error(values):.0e}")
    print(f"first call     {timed(lambda: jaxr0.r0(model))[0]:9.1f} s")
    singles = [model.replace(**dict(zip(rows, row, strict=True))) for row in first]
    seconds, values = best_of(5, lambda: jax.block_until_ready([jaxr0.r0(single) for single in singles]))
    seconds /= PEER_ROWS
    print(f"one warm call  {seconds * 1e6:9.1f} µs per R0  {peer / seconds:8.0f} ×  error {error(values):.0e}")


if __name__ == "__main__":
    main()
