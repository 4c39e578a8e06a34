"""Apollo's entry: solve it, certify it, then fly dispersed entries in three ways."""

import jax
import jax.numpy as jnp
import numpy as np

import ocjax

jax.config.update("jax_enable_x64", True)

entry, method = ocjax.models.apollo(4), ocjax.ModifiedSweep()
nominal = ocjax.solve(entry, method, ocjax.models.apollo_guess("published"))
report = ocjax.verify(entry, nominal)
law = ocjax.feedback(entry, nominal)
print(nominal, report, sep="\n")


def fly(state):
    problem = entry.replace(initial_state=state)
    miss = lambda t, x: problem.terminal_equality(t, x, problem.args)

    def flight(final_time, guided):
        control = lambda t, x: jnp.where(guided, law(t, x), nominal.control(t))
        flown = ocjax.simulate(problem, control, final_time)
        end = flown.ts[-1], flown.xs[-1]
        return jnp.where(guided, law.final_time(*end), final_time), miss(*end)

    # The law also says when to stop, so each guided flight ends where the last one said to.
    _, misses = jax.lax.scan(flight, nominal.final_time, jnp.array([False, True, True, True]))
    again = ocjax.solve(problem, method, nominal)
    return jnp.stack([misses[0], misses[-1], miss(again.final_time, again.xs[-1])]), again.success


# Errors of 0.1% (one standard deviation) in altitude, speed and path angle.
errors = 1e-3 * np.random.default_rng(0).normal(size=(12, 6))
misses, solved = jax.vmap(fly)(entry.initial_state * (1 + errors))

feet = 5280 * entry.args["radius"]
rms = np.sqrt(np.mean(misses**2, 0)) * np.array([feet, feet, 5280, 180 / np.pi])
print(f"\nRMS miss     {'east, ft':>10} {'north, ft':>10} {'speed, ft/s':>12} {'heading, deg':>13}")
for name, row in zip(["open loop", "feedback", "solved again"], rms):
    print(f"{name:<12} {row[0]:10.3g} {row[1]:10.3g} {row[2]:12.3g} {row[3]:13.3g}")
assert report.ok and solved.all() and np.all(rms[1] < rms[0] / 100)
