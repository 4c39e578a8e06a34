"""Numerical building blocks. Nothing here knows what a `Problem` is."""
