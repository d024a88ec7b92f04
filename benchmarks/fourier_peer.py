"""R0 from Fourier matrices derived by hand for one model each, in NumPy (Bacaër 2007). There is no error control."""

import numpy as np
from scipy.linalg import toeplitz


def chikungunya(p0: np.ndarray, epsilon: np.ndarray, mu: np.ndarray, gamma: np.ndarray, modes: int = 7) -> np.ndarray:
    """All rows in one call of `eigvals`. The phase does not change R0, so it is left out."""
    p0, epsilon, mu, gamma = (column[:, None, None] for column in (p0, epsilon, mu, gamma))
    z = 2j * np.pi / 364 * np.arange(-modes, modes + 1)
    kernel = p0 / 4 / 785_000 * gamma / 16 / ((z + gamma + mu) * (z + mu) * (z + 1 / 4) * (z + 1 / 7))
    season = np.eye(len(z)) + epsilon / 2 * (np.eye(len(z), k=1) + np.eye(len(z), k=-1))
    return np.abs(np.linalg.eigvals(season * kernel)).max(axis=1)


def leishmaniasis(means: np.ndarray, sds: np.ndarray, emergence: np.ndarray, modes: int) -> np.ndarray:
    """A loop over the delay's law. `emergence` is that of the sandflies in each month."""
    mu, cycle = 3.0, 1.1 * 16_230 / 800
    z = 2j * np.pi / 12 * np.arange(1, 2 * modes + 1)
    months = np.exp(-z[:, None] * np.arange(13))
    sandflies = np.append(emergence.mean() / mu, -np.diff(months) @ emergence / (12 * z * (z + mu)))
    z = 2j * np.pi / 12 * np.arange(-modes, modes + 1)
    without_delay = cycle * toeplitz(sandflies) / (z + mu)
    values = np.empty(len(means))
    for row, (mean, sd) in enumerate(zip(means, sds, strict=True)):
        stay = (1 - (1 + z * sd**2 / mean) ** -((mean / sd) ** 2)) / np.where(z == 0, 1, z)
        stay[modes] = mean
        values[row] = np.abs(np.linalg.eigvals(without_delay * stay)).max()
    return np.sqrt(values)
