"""Powers and Shieh's Table 1: Earth to Mars in the least time, by line and by surface search."""

import warnings

import jax
import numpy as np

import ocjax

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", ocjax.ConvergenceWarning)  # both runs are cut short on purpose

problem, guess = ocjax.models.earth_to_mars("time"), ocjax.models.earth_to_mars_guess("time")
PAPER = {
    "line": "5 evaluations an iteration; after 17, T = 3.242 with errors 0.0005 0.1500 0.0610",
    "surface": "8 evaluations an iteration; after 9, T = 3.318 with errors 0.0019 0.0015 0.0013",
}

print("From T = 2.5 with penalties of 1000. The least time is 3.3194.")
for search, published in PAPER.items():
    method = ocjax.ConjugateGradient(
        search=search, penalties=1000, update_multipliers=False, max_iterations=18
    )
    details = ocjax.solve(problem, method, guess).details
    print(f"\n{search} search: {details.n_evaluations / 18:.1f} evaluations an iteration")
    print("iteration       T  terminal errors            dJ/dT")
    for k in range(0, 19, 3):
        errors = " ".join(f"{error:.4f}" for error in np.abs(details.terminal_errors[k]))
        print(f"{k:9d} {details.final_times[k]:7.4f}  {errors} {details.time_slopes[k]:11.1e}")
    print(f"paper: {published}")
