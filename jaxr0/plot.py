"""Figures, with matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._inference.result import Fit

__all__ = ["fit"]

# From Okabe and Ito's palette, which every common kind of colour vision can tell apart.
_BLUE = "#0072B2"
_INK = "#333333"


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(8, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def fit(result: "Fit", *, ax: "Axes | None" = None) -> "Axes":
    """The counts, and their expected values under the fitted model."""
    ax, cases = _axes(ax), result.cases
    middle = cases.start + (cases.end - cases.start) / 2
    ax.plot(middle, cases.counts, "o", color=_INK, markersize=2.5, label="counts")
    ax.plot(middle, result.predict(), color=_BLUE, label=f"fitted {type(result.model).__name__}")
    ax.set_xlabel("date" if result.origin is not None else f"time ({result.model.time_unit}s)")
    ax.set_ylabel("cases")
    ax.legend(frameon=False)
    return ax
