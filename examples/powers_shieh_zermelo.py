"""Powers and Shieh's Figure 1: Zermelo's problem from both sides of the optimal final time.

Run with `--plot FILE` to draw dJ/dT against T - T* for every iterate.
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
method = ocjax.ConjugateGradient(penalties=1e4, update_multipliers=False, max_iterations=20)

# The controls are the paper's. It gives neither its penalty nor its starting times.
s = np.linspace(0, 1, 100)
controls = {"0.5 (1 - s)": 0.5 * (1 - s), "0.5": 0.5 + 0 * s, "0.05 + 0.45 s": 0.05 + 0.45 * s}

print(f"{'control':14} {'T(0)':>5} {'dJ/dT(0)':>9}   T - T* after 5, 10 and 20 iterations")
paths = {}
for name, control in controls.items():
    for start in 1.0, 4.5, 5.5, 9.0:
        solution = ocjax.solve(problem, method, ocjax.Guess(control=control, final_time=start))
        excess, slopes = solution.details.final_times - OPTIMUM, solution.details.time_slopes
        locked = "locked" if solution.status == ocjax.Status.final_time_locked else ""
        later = " ".join(f"{excess[k]:7.3f}" for k in (5, 10, 20))
        print(f"{name:14} {start:5.1f} {slopes[0]:9.0f}   {later}  {locked}")
        paths[name, start] = excess, slopes

if "--plot" in sys.argv:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(layout="constrained")
    for (_, start), (excess, slopes) in paths.items():
        color = "C0" if start < OPTIMUM else "C3"
        axes.plot(excess, slopes, ".-", color=color, linewidth=0.6)
        axes.plot(excess[0], slopes[0], "o", color=color)
    axes.axvline(0, color="black", linewidth=0.5)
    axes.set_yscale("symlog", linthresh=100)
    axes.set(xlabel="T - T*", ylabel="dJ/dT", title="Starts below (blue) and above (red) T*")
    figure.savefig(sys.argv[-1], dpi=90)
