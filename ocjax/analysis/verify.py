"""Under construction."""

verify = None
