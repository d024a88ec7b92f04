"""Figures for sensitivities and sweeps."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxr0._core.display import element_labels
from jaxr0._core.names import require_known
from jaxr0._explore.sensitivity.indices import DerivativeIndices, SobolIndices

from .style import BLUE, INK, SKY, VERMILION, axes

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


def _largest(sizes: np.ndarray, top: int | None) -> np.ndarray:
    if top is not None and top < 1:
        raise ValueError(f"top must be at least 1, or None for all; got {top}.")
    return np.argsort(-np.abs(sizes), kind="stable")[:top]


def _label_rows(ax: "Axes", labels: list[str], total: int) -> "Axes":
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.axvline(0, color=INK, linewidth=0.8)
    if total > len(labels):
        ax.set_ylabel(f"the largest {len(labels)} of {total}")
    return ax


def _elasticity_bars(result: Mapping[str, Any], top: int | None, ax: "Axes | None") -> "Axes":
    angles = getattr(result, "_angles", ())
    bars = {
        label + (" (angle)" if name in angles else ""): float(np.asarray(value)[index])
        for name, value in result.items()
        for label, index in element_labels(name, np.shape(value)).items()
    }
    if not bars or not np.isfinite(list(bars.values())).all():
        raise ValueError("tornado needs one or more elasticities, all finite.")
    labels, values = list(bars), np.array(list(bars.values()))
    order, ax = _largest(values, top), axes(ax)
    drawn = ax.barh(range(len(order)), values[order], 0.65, color=[VERMILION if v > 0 else BLUE for v in values[order]])
    ax.bar_label(drawn, [f"{round(value, 3) + 0.0:.3g}" for value in values[order]], padding=3, color=INK, fontsize=9)
    ax.use_sticky_edges = False
    ax.margins(x=0.12)
    ax.set_xlabel(f"elasticity: % change in {getattr(result, '_subject', 'the result')} for 1% more of the parameter")
    return _label_rows(ax, [labels[index] for index in order], len(labels))


def _index_bars(result: SobolIndices | DerivativeIndices, top: int | None, ax: "Axes | None") -> "Axes":
    table, sobol = result.to_pandas(), isinstance(result, SobolIndices)
    series = [("total_order", BLUE, -0.19), ("first_order", SKY, 0.19)] if sobol else [("total_bound", BLUE, 0)]
    shown, ax = table.iloc[_largest(table[series[0][0]].to_numpy(), top)], axes(ax)
    for column, colour, offset in series:
        places = np.arange(len(shown)) + offset
        ax.barh(places, shown[column], 0.7 / len(series), color=colour, label=column.replace("_", " "))
        lines = ax.hlines(places, shown[f"{column}_low"], shown[f"{column}_high"], color=INK, linewidth=1)
        lines.set_label(f"{100 * result.level:g}% interval" if column == series[-1][0] else "_")
    ax.set_xlabel(f"{'' if sobol else 'upper bound on the '}share of the variance of {result._subject}")
    ax.legend(frameon=False, loc="lower right")
    return _label_rows(ax, list(shown.index), len(table))


def tornado(result: Any, *, top: int | None = 15, ax: "Axes | None" = None) -> "Axes":
    """A bar for each parameter, with the most influential first.

    Args:
        result: of `elasticities`, `sobol_indices` or `derivative_indices`.
        top: how many to show at most; None for all.
    """
    if isinstance(result, SobolIndices | DerivativeIndices):
        return _index_bars(result, top, ax)
    if not isinstance(result, dict):
        raise TypeError(
            f"tornado draws elasticities, sobol_indices or derivative_indices; got a {type(result).__name__}."
        )
    return _elasticity_bars(result, top, ax)


def _surface(result: Any, variable: str | None) -> "xarray.DataArray":
    import xarray

    if isinstance(result, xarray.Dataset):
        names = [str(name) for name in result.data_vars if name not in ("ok", "status", "reason")]
        variable = variable or (names[0] if len(names) == 1 else "r0")
        require_known(variable, names, "variable", "this sweep")
        result = result[variable]
    if not isinstance(result, xarray.DataArray):
        raise TypeError(f"r0_map draws the result of a sweep; got a {type(result).__name__}.")
    surface = result.squeeze()
    if surface.ndim != 2 or not all(dimension in surface.coords for dimension in surface.dims):
        raise ValueError(
            f"r0_map needs a grid of two scalar parameters; got the dimensions {dict(result.sizes)}. "
            "Fix any others with .sel or .isel."
        )
    if not np.isfinite(surface.values).any():
        raise ValueError("Every row of this sweep failed or is not done, so there is nothing to draw.")
    return surface.sortby(list(surface.dims))


def r0_map(result: Any, *, variable: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """R0 over two parameters, with a line where it is 1. Rows that failed are hatched.

    Args:
        result: a `sweep` over a grid of two parameters, or one variable of it. The first runs
            along the x axis; `result.transpose()` swaps them.
        variable: which one holds R0, if there are several and none is named "r0".
    """
    from matplotlib import colors, patches

    surface, ax = _surface(result, variable), axes(ax)
    (x, y), values = (surface[name].values for name in surface.dims), np.ma.masked_invalid(surface.values.T)
    low, high = float(values.min()), float(values.max())
    if low < 1 < high:
        palette, norm = "RdBu_r", colors.TwoSlopeNorm(1, low, high)
    else:
        palette, norm = "Reds" if low >= 1 else "Blues_r", colors.Normalize(low, high)
    mesh = ax.pcolormesh(x, y, values, cmap=palette, norm=norm, shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="$R_0$").ax.set_yscale("linear")
    keys: dict[str, Any] = {}
    if low < 1 < high:
        keys["$R_0 = 1$"] = ax.contour(x, y, values, [1], colors=INK, linewidths=1.5).legend_elements()[0][0]
    if np.ma.is_masked(values):
        behind = patches.Rectangle((0, 0), 1, 1, transform=ax.transAxes, fc="0.85", ec="0.5", lw=0, hatch="////")
        behind.set_zorder(0)
        keys["no result"] = ax.add_artist(behind)
    if keys:
        ax.legend(keys.values(), keys.keys(), loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    ax.set_xlabel(str(surface.dims[0]), parse_math=False)
    ax.set_ylabel(str(surface.dims[1]), parse_math=False)
    return ax
