"""Powers and Shieh's Figure 1: Zermelo's problem from both sides of the optimal final time.

Run with `--plot FILE` to draw dJ/dT against T - T* for every iterate of the line search.
"""

import sys
import warnings

import jax
import numpy as np

import ocjax

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", ocjax.ConvergenceWarning)  # every run is cut short on purpose

OPTIMUM = 5.1083979
problem = ocjax.models.zermelo().replace(terminal_cost=lambda t, x, args: t**2)

# The controls are the paper's. It gives neither its penalty nor its starting times.
s = (np.arange(100) + 0.5) / 100
controls = {"0.5 (1 - s)": 0.5 * (1 - s), "0.5": 0.5 + 0 * s, "0.05 + 0.45 s": 0.05 + 0.45 * s}

print(f"search   {'control':14} T(0)   T - T* after 5, 10, 20 and 30 iterations; miss after 30")
paths = {}
for search in "line", "surface":
    method = ocjax.ConjugateGradient(
        search=search, penalties=1e4, update_multipliers=False, max_iterations=30
    )
    for name, control in controls.items():
        for start in 1.0, 3.0, 5.5, 9.0:
            guess = ocjax.Guess(control=control, final_time=start)
            solution = ocjax.solve(problem, method, guess)
            details, locked = solution.details, solution.status == ocjax.Status.final_time_locked
            excess, miss = details.final_times - OPTIMUM, np.abs(details.terminal_errors[30]).max()
            later = " ".join(f"{excess[k]:7.3f}" for k in (5, 10, 20, 30))
            print(
                f"{search:8} {name:14} {start:4.1f}   {later} {miss:9.4f}", "locked" * bool(locked)
            )
            paths[search, name, start] = excess, details.time_slopes
            assert (locked and start > OPTIMUM) or solution.status == ocjax.Status.max_iterations
            assert miss < 0.01 and excess[30] > 0
            assert search == "line" or excess[30] < 0.04

# All reach the target. From far above, the line search does so at the latest time.
for name in controls:
    left = lambda search, start: paths[search, name, start][0][30]  # noqa: B023
    assert left("line", 9.0) > 2 * max(left("line", 1.0), left("line", 3.0), left("surface", 9.0))

if "--plot" in sys.argv:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(layout="constrained")
    for (search, _, start), (excess, slopes) in paths.items():
        if search == "surface":
            continue  # its slopes are zero
        color = "C0" if start < OPTIMUM else "C3"
        axes.plot(excess, slopes, ".-", color=color, linewidth=0.6)
        axes.plot(excess[0], slopes[0], "o", color=color)
    axes.axvline(0, color="black", linewidth=0.5)
    axes.set_yscale("symlog", linthresh=100)
    axes.set(xlabel="T - T*", ylabel="dJ/dT", title="Starts below (blue) and above (red) T*")
    figure.savefig(sys.argv[-1], dpi=90)
