"""Reading and rewriting a user's function through its trace.

Read `closure` first: it turns a function into a pytree. `structure` and `dependence` offer facts that hold for any
parameters, `enclosure`, `branches` and `levels` find where a formula changes, and `one_sided` decides guards.
"""
