"""What the counts count, and how they scatter around their expected values.

Read `likelihoods` first; a new law of counts goes there. `series` checks the user's counts and gives a `Series` for
each, and `expected` packs those into the `Observation` that a process reads.
"""
