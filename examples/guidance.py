"""Real-time guidance: re-solve an ascent every cycle, from the last solution, in one `lax.scan`.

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
method = ocjax.Shooting(n_segments=1, n_steps=10)


def fly(plan, t, x, until):
    """The true vehicle's state at `until`, steered by the plan."""
    leg = vehicle.replace(initial_time=t, initial_state=x, final_time=until)
    return ocjax.simulate(leg, lambda t, x: plan.control(t), n_steps=40).xs[-1]


def cycle(carry, _):
    plan, t, x = carry
    # Cycles shorten towards cut-off, where an error costs the most to correct.
    following = t + jnp.minimum(12.0, (plan.final_time - t) / 6)
    x = fly(plan, t, x, following)
    ahead = nominal.replace(
        initial_time=following, initial_state=x, final_time=ocjax.Free(plan.final_time)
    )
    new = ocjax.solve(ahead, method, plan)
    # A solve that fails leaves the vehicle on its last good plan.
    plan = jax.tree.map(lambda a, b: jnp.where(new.success, a, b), new, plan)
    return (plan, following, x), (new.success, new.details.n_integrations)


def apsides(x):
    r, v, mu = x[:3], x[3:], nominal.args["mu"]
    axis = 1 / (2 / jnp.linalg.norm(r) - v @ v / mu)
    eccentricity = jnp.sqrt(1 - jnp.sum(jnp.cross(r, v) ** 2) / (mu * axis))
    return axis * jnp.array([1 - eccentricity, 1 + eccentricity])


@jax.jit
def ascend(plan):
    start = plan.ts[0], plan.xs[0]
    (last, t, x), record = lax.scan(cycle, (plan, *start), length=CYCLES)
    ends = fly(plan, *start, plan.final_time), fly(last, t, x, last.final_time)
    return *map(apsides, ends), last.final_time, *record


first = ocjax.solve(nominal, method, ocjax.Guess(costate=[0, 0, 0, 0, -0.87, -0.49]))
open_loop, guided, cut_off, solved, integrations = ascend(first)
target = jnp.array([nominal.args["periapsis"], nominal.args["apoapsis"]])
print(f"cut-off at {cut_off:.1f} s, against {first.final_time:.1f} s planned")
print(f"{solved.sum()} of {CYCLES} cycles solved, in {integrations.mean():.1f} integrations each")
print(f"miss of periapsis and apoapsis, open loop: {open_loop - target} km")
print(f"                                   guided: {guided - target} km")
assert jnp.abs(guided - target).max() < jnp.abs(open_loop - target).max() / 10
