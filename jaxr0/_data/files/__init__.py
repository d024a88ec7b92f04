"""The steps of `read_cases`. Each takes the `Request` and adds what it decided to its notes.

It offers `reading` two calls. `sources.load_table` turns a file into a `Table` of cells, and `series.read_series` turns
that into `Cases`. Read `series` first: it calls the other steps in order.
"""
