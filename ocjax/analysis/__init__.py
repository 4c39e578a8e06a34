"""Tools that take a solution and tell something about it."""
