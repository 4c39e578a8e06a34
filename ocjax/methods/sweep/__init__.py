"""The two sweep methods of Colunga (1970)."""

from ocjax.methods.sweep.modified import ModifiedSweep
from ocjax.methods.sweep.successive import SuccessiveSweep

__all__ = ["ModifiedSweep", "SuccessiveSweep"]
