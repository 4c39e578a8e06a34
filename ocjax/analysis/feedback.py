"""Under construction."""

feedback = None
