"""A primal-dual interior-point method on multiple-shooting stages."""

from ocjax.methods.interior_point.method import InteriorPoint

__all__ = ["InteriorPoint"]
