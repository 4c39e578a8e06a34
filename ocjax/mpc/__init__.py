"""Model-predictive control."""

from ocjax.mpc.controller import MPC

__all__ = ["MPC"]
