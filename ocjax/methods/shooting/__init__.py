"""Under construction."""

Shooting = None
