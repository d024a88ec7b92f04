"""The Markov chain that a model's flows imply.

Read `runs` first, which offers the verb. `events` draws one run.
"""
