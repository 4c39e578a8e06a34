"""Under construction."""

state_transition = None
