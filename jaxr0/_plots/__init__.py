"""The figures of `jaxr0.plot`."""
