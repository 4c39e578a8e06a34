"""Differential dynamic programming, after Gershwin and Jacobson (1968).

Equation numbers are those of Harvard Technical Report 566.
"""

from ocjax.methods.ddp.method import DDP

__all__ = ["DDP"]
