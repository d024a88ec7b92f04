"""The `jaxr0` command, which offers nothing to the rest of the package.

Read `main` first. `arguments` and `flags` declare the commands and import nothing heavy. Each command is the module of
its name, whose `run` returns an `Output` for `output` to print or save. `loading` and `values` turn what was typed
into a model and numbers, and `messages` words errors and warnings with flags in place of Python's options.
"""
