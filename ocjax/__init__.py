"""Differentiable optimal control on JAX."""

from ocjax import models
from ocjax.guess import Guess
from ocjax.methods.interior_point import InteriorPoint
from ocjax.numerics.integrators import RK4, Euler
from ocjax.numerics.radau import Radau
from ocjax.problem import DiscreteProblem, Free, Problem
from ocjax.solution import Solution
from ocjax.solve import solve
from ocjax.status import ConvergenceWarning, Status

__all__ = [
    "RK4",
    "ConvergenceWarning",
    "DiscreteProblem",
    "Euler",
    "Free",
    "Guess",
    "InteriorPoint",
    "Problem",
    "Radau",
    "Solution",
    "Status",
    "models",
    "solve",
]
