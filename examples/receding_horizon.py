"""Swing up a pendulum that is heavier than its model, re-planning inside one `lax.scan`."""

import jax
import jax.numpy as jnp

import ocjax

jax.config.update("jax_enable_x64", True)

PERIOD, HORIZON, STEPS = 0.1, 3.0, 30
model = ocjax.Problem(
    dynamics=lambda t, x, u, mass: jnp.array([x[1], u[0] / mass - jnp.sin(x[0])]),
    initial_state=[0.0, 0.0],
    final_time=HORIZON,
    n_controls=1,
    running_cost=lambda t, x, u, mass: (x[0] - jnp.pi) ** 2 + 0.3 * x[1] ** 2 + 0.1 * u[0] ** 2,
    control_bounds=(-1.2, 1.2),
    args=1.0,
)


def cycle(carry, t):
    x, controls = carry
    now = model.replace(initial_time=t, final_time=t + HORIZON, initial_state=x)
    plan = ocjax.solve(now, ocjax.DDP(n_steps=STEPS), ocjax.Guess(control=controls))
    flown = ocjax.simulate(now.replace(args=1.15), lambda t, x: plan.us[0], t + PERIOD, n_steps=2)
    shifted = plan.control(plan.ts[:-1] + PERIOD)
    return (flown.xs[-1], shifted), (x, plan.us[0, 0], plan.n_iterations, plan.success)


times = PERIOD * jnp.arange(100)
_, (xs, us, iterations, solved) = jax.lax.scan(cycle, (jnp.zeros(2), jnp.zeros((STEPS, 1))), times)

print("time   angle    rate  torque  iterations")
for k in range(0, 100, 11):
    print(f"{times[k]:4.1f} {xs[k, 0]:7.3f} {xs[k, 1]:7.3f} {us[k]:7.3f} {iterations[k]:11d}")
assert solved.all() and abs(xs[-1, 0] - jnp.pi) < 1e-2
