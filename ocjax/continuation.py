"""Under construction."""

continuation = None
