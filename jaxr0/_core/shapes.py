"""Names for the array shapes that recur in annotations. `tests/shapes.py` lists the modules where they are checked.

Within one call, axes with the same name have the same length: a `Matrix` and a `Column` agree on n.
"""

from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Index = Int[Array, ""]
Column = Float[Array, " n"]
Matrix = Float[Array, "n n"]
