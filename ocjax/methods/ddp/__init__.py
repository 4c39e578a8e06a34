"""Under construction."""

DDP = None
