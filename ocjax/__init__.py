"""Differentiable optimal control on JAX."""

from ocjax import models
from ocjax.analysis.feedback import feedback
from ocjax.analysis.gradients import check_gradients
from ocjax.analysis.hamiltonian import Hamiltonian
from ocjax.analysis.plot import plot
from ocjax.analysis.report import Verdict
from ocjax.analysis.simulate import simulate
from ocjax.analysis.transition import state_transition
from ocjax.analysis.verify import verify
from ocjax.batch import batch
from ocjax.continuation import continuation
from ocjax.files import load, save
from ocjax.free import Free
from ocjax.guess import Guess
from ocjax.integrators.adaptive import Dopri5, Dopri8, Nystrom
from ocjax.integrators.explicit import RK4, Euler
from ocjax.integrators.radau import Radau
from ocjax.methods.ddp import DDP
from ocjax.methods.gradient import ConjugateGradient, Optax
from ocjax.methods.interior_point import Collocation, InteriorPoint
from ocjax.methods.shooting import Shooting
from ocjax.methods.sweep import ModifiedSweep, SuccessiveSweep
from ocjax.mpc import MPC
from ocjax.multistart import multistart
from ocjax.numerics.newton_flow import NewtonFlow
from ocjax.numerics.roots import LevenbergMarquardt, Newton
from ocjax.phases import MultiphaseProblem, Phase
from ocjax.problem import DiscreteProblem, Integral, Problem
from ocjax.refine import refine
from ocjax.solution import Solution
from ocjax.solve import solve
from ocjax.status import ConvergenceWarning, Status

__version__ = "0.2.0"

__all__ = [
    "Collocation",
    "ConjugateGradient",
    "ConvergenceWarning",
    "DDP",
    "DiscreteProblem",
    "Dopri5",
    "Dopri8",
    "Euler",
    "Free",
    "Guess",
    "Hamiltonian",
    "Integral",
    "InteriorPoint",
    "LevenbergMarquardt",
    "MPC",
    "ModifiedSweep",
    "MultiphaseProblem",
    "Newton",
    "NewtonFlow",
    "Nystrom",
    "Optax",
    "Phase",
    "Problem",
    "RK4",
    "Radau",
    "Shooting",
    "Solution",
    "Status",
    "SuccessiveSweep",
    "Verdict",
    "batch",
    "check_gradients",
    "continuation",
    "feedback",
    "load",
    "models",
    "multistart",
    "plot",
    "refine",
    "save",
    "simulate",
    "solve",
    "state_transition",
    "verify",
]
