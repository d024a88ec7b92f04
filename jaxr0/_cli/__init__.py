"""The command line. Each command is a module with a `run`; only those that compute import JAX."""
