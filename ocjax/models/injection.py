"""Under construction."""

orbital_injection = None
