"""Under construction."""

ConjugateGradient = None
Optax = None
