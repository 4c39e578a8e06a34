"""Under construction."""

ModifiedSweep = None
SuccessiveSweep = None
