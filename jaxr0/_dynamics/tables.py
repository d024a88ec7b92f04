"""The results of the verbs as pandas tables."""

from typing import TYPE_CHECKING, Any

import jax
import jax.core
import numpy as np

from jaxr0._core.checks import Status
from jaxr0._core.display import by_group
from jaxr0._core.messages import worded
from jaxr0._data.calendars import as_moments, is_dated, to_dates

if TYPE_CHECKING:
    import pandas as pd

    from jaxr0._dynamics.ode.simulate import Trajectory
    from jaxr0._dynamics.steady.endemic import EndemicState


def holds_numbers(result: Any) -> bool:
    """Not while it is traced, nor if it has become a tree of shapes or of derivatives."""
    known = lambda leaf: isinstance(leaf, jax.Array | np.ndarray | np.generic) and not isinstance(leaf, jax.core.Tracer)
    return all(map(known, jax.tree.leaves(result))) and np.asarray(result.status).dtype.kind == "i"


def failures(status: Any) -> str:
    """A sentence to follow a heading, or nothing if all is well."""
    codes = np.ravel(status)
    reasons = ", ".join(Status(code).name for code in np.unique(codes) if code)
    share = f"{np.count_nonzero(codes)} of {codes.size} " if np.ndim(status) else ""
    return f" {share}FAILED: {reasons}." if reasons else ""


def moments(times: Any, origin: Any, unit: str) -> np.ndarray:
    """Dates, if there is an `origin`: the date of t = 0."""
    if origin is None:
        return np.asarray(times)
    date = as_moments(origin, "origin")
    if date.ndim or not is_dated(date):
        raise ValueError(worded("<origin> must be one date, such as '2020-01-01'; got {origin!r}.", origin=origin))
    return to_dates(times, date, unit)


def _index(levels: dict[str, np.ndarray]) -> "pd.Index":
    import pandas as pd

    index = pd.MultiIndex.from_arrays([values.ravel() for values in levels.values()], names=list(levels))
    return index if len(levels) > 1 else index.get_level_values(0)


def _batch_names(count: int) -> list[str]:
    return ["batch"] if count == 1 else [f"batch_{axis}" for axis in range(count)]


def _side_by_side(state: dict, flows: dict, leading: int) -> dict[str, np.ndarray]:
    renamed = {f"{name} (flow)" if name in state else name: values for name, values in flows.items()}
    return by_group(dict(state) | renamed, leading)


def trajectory_table(trajectory: "Trajectory", origin: Any = None) -> "pd.DataFrame":
    import pandas as pd

    ts, outer = moments(trajectory.ts, origin, trajectory.time_unit), np.shape(trajectory.status)
    names = _batch_names(ts.ndim - 1) + ["run"] * (len(outer) - ts.ndim + 1)
    shape = (*outer, ts.shape[-1])
    levels = dict(zip(names, np.indices(shape)[:-1], strict=True))
    levels["t" if origin is None else "date"] = np.broadcast_to(
        np.expand_dims(ts, tuple(range(ts.ndim - 1, len(outer)))), shape
    )

    def padded(values: Any) -> np.ndarray:
        widths = [(0, int(axis == len(outer))) for axis in range(np.ndim(values))]
        return np.pad(np.asarray(values, float), widths, constant_values=np.nan)

    flows = {name: padded(values) for name, values in trajectory.incidence.items()}
    return pd.DataFrame(_side_by_side(trajectory.state, flows, len(shape)), _index(levels))


def trajectory_shown(trajectory: "Trajectory") -> "tuple[str, pd.DataFrame] | None":
    if not holds_numbers(trajectory):
        return None
    ts, outer = np.asarray(trajectory.ts), np.shape(trajectory.status)
    if any(np.shape(size)[: len(outer) + 1] != (*outer, *ts.shape[-1:]) for size in trajectory.state.values()):
        return None  # its leaves were sliced or reduced
    copies = f"{' × '.join(map(str, outer))} {'runs' if len(outer) >= ts.ndim else 'models'}, " if outer else ""
    heading = (
        f"Trajectory: {copies}{ts.shape[-1]} times, in {trajectory.time_unit}s.{failures(trajectory.status)}\n"
        "A flow is counted from its row's time to the next."
    )
    return heading, trajectory_table(trajectory)


def endemic_table(endemic: "EndemicState") -> "pd.DataFrame":
    import pandas as pd

    outer = np.shape(endemic.status)
    columns = _side_by_side(endemic.state, endemic.flows, len(outer))
    index = _index(dict(zip(_batch_names(len(outer)), np.indices(outer), strict=True))) if outer else None
    table = pd.DataFrame(columns, index)
    table.insert(len(columns), "stable", np.ravel(endemic.stable), allow_duplicates=True)
    return table


def endemic_shown(endemic: "EndemicState") -> "tuple[str, pd.DataFrame] | None":
    if not holds_numbers(endemic):
        return None
    table, legend = endemic_table(endemic), "Compartments are sizes; flows are individuals per unit time."
    if np.ndim(endemic.status) or endemic.status:
        return f"EndemicState.{failures(endemic.status)}\n{legend}", table
    leading = complex(np.asarray(endemic.eigenvalues)[0])
    eigenvalue = f"{leading.real:.4g}" + (f" ± {abs(leading.imag):.4g}i" if leading.imag else "")
    heading = f"EndemicState: {'stable' if endemic.stable else 'UNSTABLE'}, with leading eigenvalue {eigenvalue}."
    return f"{heading}\n{legend}", table.iloc[:, :-1].set_axis(["value"]).T
