"""Indirect shooting (Brown and Johnson)."""

from ocjax.methods.shooting.method import Shooting

__all__ = ["Shooting"]
