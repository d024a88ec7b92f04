"""Whether a fitted curve follows the counts at all.

With e = √(count + 1) - √(expected + 1), the variance of the scatter is s = mean((Δ²e)²) / 6, since second differences
remove a smooth miss and multiply the variance of independent errors by 1 + 4 + 1. Then

    share missed = (mean(e²) - s) / (var(√(count + 1)) - s)

The likelihood cannot tell this, since a fitted dispersion takes any miss for noise.
The square roots make the scatter of large and small counts alike.
"""

import numpy as np

_FEWEST_COUNTS = 15  # with fewer, scatter too often looks like a miss
MOST_MISSED = 1 / 3
# Scatter alone gives mean(e²) > s (1 + _CHANCE/√n) in under 2% of simulated series; the tests hold it to that.
_CHANCE = 25
_ROUNDING = 1e-9  # of the mean count: the misses of a curve that is exact but for the solver's error


def share_missed(counts: np.ndarray, expected: np.ndarray) -> float:
    """Of the counts' rise and fall, as distinct from their scatter; 0 if the misses could be scatter too."""
    seen = ~np.isnan(counts)
    if seen.sum() < _FEWEST_COUNTS:
        return 0.0
    roots = np.sqrt(counts[seen] + 1)  # without the 1, zeros would pull the roots of sparse counts down
    misses = roots - np.sqrt(np.maximum(expected[seen], 0) + 1)
    scatter, missed = np.mean(np.diff(misses, 2) ** 2) / 6, np.mean(misses**2)
    if missed <= scatter * (1 + _CHANCE / np.sqrt(seen.sum())) + _ROUNDING * np.mean(roots**2):
        return 0.0
    return float((missed - scatter) / max(np.var(roots) - scatter, missed - scatter))
