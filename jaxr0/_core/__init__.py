"""JAX plumbing that knows nothing of epidemics.

Read `checks` first: it is how every verb fails. `autodiff` and `undefined` give derivatives, and
`batching` controls `vmap`.
"""
