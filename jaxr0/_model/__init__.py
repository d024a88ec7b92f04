"""Models as users write them, and the equations derived from them.

Read `model` first, and then `equations`, which offers the one form that every verb works from.
"""
