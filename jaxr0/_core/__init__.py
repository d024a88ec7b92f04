"""JAX plumbing that knows nothing of epidemics."""
