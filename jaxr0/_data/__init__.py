"""Case counts, calendars and files. Nothing here uses JAX.

Read `cases` first. The folder offers `Cases`, the reader `read_cases` (in `reading`, with its steps in `files/`), and
in `calendars` the conversion between dates and model times.
"""
