"""Under construction."""

Newton = None
NewtonFlow = None
LevenbergMarquardt = None
