"""R0 of random nonlinear flow models, each held to a plain simulation. None may be silently wrong.

`structures` lists the models, `drawing` gives them numbers, `judge` decides whether a claimed R0 is right, and
`trial` puts jaxr0's answers before it. Run `python -m benchmarks.flow_models --help`.
"""
