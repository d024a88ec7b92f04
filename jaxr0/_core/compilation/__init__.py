"""Compiling each verb once for each distinct piece of user's code.

Read `compiling` first. It offers the decorator `compiled`, whose key comes from `identity`.
"""
