"""The JSON file of a saved fit.

Read `file_format` first: it writes a record of a fit, and poses the problem again from one. `encoding` turns models and
likelihoods into plain data, and `code_samples` notices if a model's code has changed since.
"""
