"""R0 for a model whose stays are not exponential.

Read `delayed` first. It offers `with_filter_error`, for the general method, and `transforms_first`, a faster one for
batches, which `harmonics` sets up and `power_iteration` solves.
"""
