"""The steps of `read_cases`. Each takes the `Request` and adds what it decided to its notes."""
