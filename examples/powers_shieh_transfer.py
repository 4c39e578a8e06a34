"""Powers and Shieh's Table 1: Earth to Mars in the least time, by line and by surface search."""

import warnings

import jax
import numpy as np

import ocjax

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", ocjax.ConvergenceWarning)  # every run is cut short on purpose

LEAST_TIME, N_ITERATIONS = 3.3194, 18
problem = ocjax.models.earth_to_mars("time")
# The paper's starting control is not known to us, and the count depends on it.
halves = lambda *degrees: ocjax.Guess(control=np.repeat(np.radians(degrees), 50))
starts = {"radial": halves(90, 270), "slanted": ocjax.models.earth_to_mars_guess("time")}


def run(search, guess):
    """The details, and the first iterate that is as good as the paper's; infinite if none is."""
    method = ocjax.ConjugateGradient(
        search=search, penalties=1000, update_multipliers=False, max_iterations=N_ITERATIONS
    )
    solution = ocjax.solve(problem, method, guess)
    assert solution.status == ocjax.Status.max_iterations
    times, errors = solution.details.final_times, np.abs(solution.details.terminal_errors)
    arrived = (errors.max(1) < 0.002) & (np.abs(times / LEAST_TIME - 1) < 0.002)
    return solution.details, int(np.argmax(arrived)) if arrived.any() else np.inf


print("From T = 2.5 with penalties of 1000: the first iterate with errors within 0.002 and T")
print(f"within 0.2% of {LEAST_TIME}, or else the last. Evaluations and share are of the run.\n")
print("search   start    iteration       T  terminal errors       evaluations  fitted share")
arrival = {}
for search in "line", "surface":
    for name, guess in starts.items():
        details, arrival[search, name] = run(search, guess)
        k = min(arrival[search, name], N_ITERATIONS)
        times, errors = details.final_times, np.abs(details.terminal_errors)
        listed = " ".join(f"{error:.4f}" for error in errors[k])
        work = f"{details.n_evaluations / N_ITERATIONS:12.1f} {details.fitted_share:13.2f}"
        print(f"{search:8} {name:8} {k:9d} {times[k]:7.4f}  {listed} {work}")
        assert abs(times[k] / LEAST_TIME - 1) < 0.01 and errors[k].max() < 0.01
        assert search == "line" or details.fitted_share > 2 / 3
print("line     paper's         17  3.242   0.0005 0.1500 0.0610          5")
print("surface  paper's          9  3.318   0.0019 0.0015 0.0013          8")

assert arrival["surface", "radial"] <= 9
assert all(arrival["surface", name] < arrival["line", name] for name in starts)

angles = [(out, back) for out in (60, 75, 90, 105) for back in (255, 270, 285, 300, 330)]
counts = {search: [run(search, halves(*a))[1] for a in angles] for search in ("line", "surface")}
print(f"\nIterations from {len(angles)} starts; inf is more than {N_ITERATIONS}.")
for search, found in counts.items():
    print(f"{search:8} median {np.median(found):g}:", *sorted(found))
assert np.median(counts["surface"]) <= 10 and np.median(counts["line"]) > 15
