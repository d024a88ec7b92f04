"""Whether a fitted curve follows the counts at all."""

import numpy as np

_FEWEST_COUNTS = 15  # with fewer, scatter too often looks like a miss
MOST_MISSED = 1 / 3
DOES_NOT_FOLLOW = "The fitted curve does not follow the counts"


def share_missed(counts: np.ndarray, expected: np.ndarray) -> float:
    """Of the counts' rise and fall, as distinct from their scatter; 0 if the misses could be scatter too.

    The likelihood cannot tell, since a fitted dispersion takes any miss for noise. Square roots even out the scatter,
    whose variance is then read off the second differences of the misses.
    """
    seen = ~np.isnan(counts)
    if seen.sum() < _FEWEST_COUNTS:
        return 0.0
    roots = np.sqrt(counts[seen] + 1)  # without the 1, zeros would pull the roots of sparse counts down
    misses = roots - np.sqrt(np.maximum(expected[seen], 0) + 1)
    scatter, missed = np.mean(np.diff(misses, 2) ** 2) / 6, np.mean(misses**2)
    if missed <= scatter * (1 + 25 / np.sqrt(seen.sum())) + 1e-9 * np.mean(roots**2):
        return 0.0
    return float((missed - scatter) / max(np.var(roots) - scatter, missed - scatter))
