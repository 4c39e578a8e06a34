"""Under construction."""

Dopri5 = None
Nystrom = None
