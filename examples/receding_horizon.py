"""Swing up pendulums that are lighter or heavier than their model, by predictive control."""

import jax
import jax.numpy as jnp

import ocjax

jax.config.update("jax_enable_x64", True)

PERIOD, STEPS = 0.1, 30
model = ocjax.Problem(
    dynamics=lambda t, x, u, mass: jnp.array([x[1], u[0] / mass - jnp.sin(x[0])]),
    initial_state=[0.0, 0.0],
    final_time=STEPS * PERIOD,
    n_controls=1,
    running_cost=lambda t, x, u, mass: (x[0] - jnp.pi) ** 2 + 0.3 * x[1] ** 2 + 0.1 * u[0] ** 2,
    control_bounds=(-1.2, 1.2),
    args=1.0,
)
controller = ocjax.MPC(model, ocjax.InteriorPoint(n_steps=STEPS), iterations=3)
first, times = controller.init(), PERIOD * jnp.arange(100)


def closed_loop(mass):
    def cycle(carry, t):
        x, plan = carry
        u, plan = controller.step(plan, t, x)
        plant = model.replace(initial_state=x, args=mass)
        flown = ocjax.simulate(plant, lambda t, x: u, PERIOD, n_steps=2)
        return (flown.xs[-1], plan), (x[0], plan.failed)

    return jax.lax.scan(cycle, (jnp.zeros(2), first), times)[1]


masses = jnp.array([0.85, 1.0, 1.15])
angles, failed = jax.vmap(closed_loop)(masses)
print("time  angle for a mass of", masses)
for k in range(0, 100, 11):
    print(f"{times[k]:4.1f}", *(f"{angle:7.3f}" for angle in angles[:, k]))
assert not failed.any() and jnp.abs(angles[:, -1] - jnp.pi).max() < 1e-2
