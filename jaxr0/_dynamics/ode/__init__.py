"""The deterministic course of an epidemic.

Read `simulate` first. `integrate` offers the one call of Diffrax to the rest of jaxr0.
"""
