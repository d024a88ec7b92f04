"""The usual mistakes in writing a model, put in their author's terms."""

import contextlib
import traceback
from collections.abc import Callable, Iterator, Mapping

import jax
from jax import Array

from jaxr0._core.compilation.compiling import warn
from jaxr0._core.names import ByName
from jaxr0._core.tracing.structure import possible_factors


def _slip(error: Exception) -> str | None:
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if "pandas." in str(error) or any(frame.f_globals.get("__name__", "").startswith("pandas.") for frame in frames):
        return (
            "uses a pandas object in a rate. For measurements over time, use a field "
            "jaxr0.Interpolation(times, values, period); for other columns, jnp.asarray(column.to_numpy())."
        )
    if isinstance(error, AttributeError) and isinstance(error.obj, ByName):
        return f'reads y.{error.name}, but the state is a dict: write y["{error.name}"].'
    if "Indexer must have integer" in str(error):
        return (
            "indexes with a float. Whole numbers in a field become parameters too: hold indices as a tuple, "
            "declared with eqx.field(static=True), and write x[jnp.array(self.indices)]."
        )
    for variables in (frame.f_locals for frame in frames if frame.f_code.co_name == "flows"):
        texts = {value for value in variables.values() if isinstance(value, str)}
        if any(isinstance(y, ByName) and len(y) > 1 and texts.issuperset(y) for y in variables.values()):
            return 'unpacks the state, which is a dict and so gives its names. Write S, I = y["S"], y["I"].'
    return None


@contextlib.contextmanager
def explained(owner: str) -> Iterator[None]:
    """Translate JAX's complaints about code that it cannot trace."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{owner} uses `if`, `and`, `or`, `min` or `max` on the time, a state or a parameter. Use "
            "jnp.where, &, |, jnp.minimum or jnp.maximum, and declare any jump in time as a breakpoint."
        ) from error
    except (
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(
            f"{owner} passes the time, a state or a parameter to NumPy, `math` or plain Python. Use "
            "jax.numpy (jnp.cos, jnp.exp), and declare a size or a count with eqx.field(static=True)."
        ) from error
    except Exception as error:
        if slip := _slip(error):
            raise TypeError(f"{owner} {slip}") from error
        raise


def warn_of_per_capita_rates(
    owner: str, sources: Mapping[str, str], rates: Callable[[dict[str, Array]], Mapping], like: dict[str, Array]
) -> None:
    """Only a warning: a fixed number of doses a day is written the same way."""
    factors = possible_factors(rates, like)
    for name, source in sources.items():
        if source not in factors[name]:
            warn(
                f"Flow {name!r} of {owner} takes from {source!r} at a rate that does not fall as {source!r} empties. "
                f'A rate is individuals per unit time: if this one is per capita, multiply it by y["{source}"]. '
                "If the source is never depleted, use None in its place."
            )
