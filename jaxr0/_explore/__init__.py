"""Many evaluations of one model, with changed parameters.

`sweep/` evaluates a function over a grid or a table of parameter sets; read it first. `sensitivity/` says which
parameters a result depends on, and its global indices run on `sweep/`. `functions` checks the user's function for both.
"""
