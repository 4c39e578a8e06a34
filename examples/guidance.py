"""Real-time guidance: solve an ascent again every cycle, on a shrinking horizon, in one `lax.scan`.

The engine gives 3% less thrust than the guidance believes. Flown open loop that misses the
orbit by hundreds of kilometres; re-solving corrects it without ever learning the true thrust.
"""

import jax
import jax.numpy as jnp
from jax import lax

import ocjax

jax.config.update("jax_enable_x64", True)

CYCLES = 40
nominal = ocjax.models.orbital_injection(5)
vehicle = nominal.replace(args=nominal.args | {"throttle": 0.97})
guidance = ocjax.MPC(nominal, ocjax.Shooting(n_segments=1, n_steps=10), horizon="shrinking")


def fly(plan, t, x, until):
    """The true vehicle's state at `until`, steered by the plan."""
    leg, steering = vehicle.replace(initial_time=t, initial_state=x), plan.solution.control
    return ocjax.simulate(leg, lambda t, x: steering(t), until, n_steps=40).xs[-1]


def cycle(carry, _):
    plan, t, x = carry
    # Cycles shorten towards cut-off, where an error costs the most to correct.
    following = t + jnp.minimum(12.0, (plan.solution.final_time - t) / 6)
    x = fly(plan, t, x, following)
    _, plan = guidance.step(plan, following, x)  # if that fails, the last good plan stays
    return (plan, following, x), (~plan.failed, plan.solution.details.n_integrations)


def apsides(x):
    r, v, mu = x[:3], x[3:], nominal.args["mu"]
    axis = 1 / (2 / jnp.linalg.norm(r) - v @ v / mu)
    eccentricity = jnp.sqrt(1 - jnp.sum(jnp.cross(r, v) ** 2) / (mu * axis))
    return axis * jnp.array([1 - eccentricity, 1 + eccentricity])


@jax.jit
def ascend(plan):
    start = nominal.initial_time, nominal.initial_state
    (last, t, x), record = lax.scan(cycle, (plan, *start), length=CYCLES)
    planned, cut_off = plan.solution.final_time, last.solution.final_time
    ends = fly(plan, *start, planned), fly(last, t, x, cut_off)
    return *map(apsides, ends), cut_off, *record


first = guidance.init(ocjax.Guess(costate=[0, 0, 0, 0, -0.87, -0.49]))
open_loop, guided, cut_off, solved, integrations = ascend(first)
target = jnp.array([nominal.args["periapsis"], nominal.args["apoapsis"]])
print(f"cut-off at {cut_off:.1f} s, against {first.solution.final_time:.1f} s planned")
print(f"{solved.sum()} of {CYCLES} cycles solved, in {integrations.mean():.1f} integrations each")
print(f"miss of periapsis and apoapsis, open loop: {open_loop - target} km")
print(f"                                   guided: {guided - target} km")
assert jnp.abs(guided - target).max() < jnp.abs(open_loop - target).max() / 10
