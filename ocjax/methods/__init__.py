"""The solvers: each is a set of settings and a few pure hooks."""
