"""First-order methods in the space of controls (Powers and Shieh, 1976)."""

from ocjax.methods.gradient.conjugate import ConjugateGradient
from ocjax.methods.gradient.optimizer import Optax

__all__ = ["ConjugateGradient", "Optax"]
