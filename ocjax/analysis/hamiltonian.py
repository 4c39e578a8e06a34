"""Under construction."""

Hamiltonian = None
