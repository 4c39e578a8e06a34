"""Recover the weights of a cost from demonstrations, by differentiating through the solves."""

import jax
import jax.numpy as jnp
import optax

import ocjax

jax.config.update("jax_enable_x64", True)

pendulum = ocjax.Problem(
    dynamics=lambda t, x, u, weights: jnp.array([x[1], u[0] + jnp.sin(x[0])]),
    initial_state=[0.0, 0.0],
    final_time=3.0,
    n_controls=1,
    running_cost=lambda t, x, u, weights: weights @ x**2 + u @ u,
    control_bounds=(-2.0, 2.0),
)
starts = jnp.array([[1.0, 0.0], [-0.5, 1.0], [0.3, -0.8]])


def paths(weights):
    def from_start(x0):
        problem = pendulum.replace(initial_state=x0, args=weights)
        return ocjax.solve(problem, ocjax.DDP(n_steps=20)).xs

    return jax.vmap(from_start)(starts)


@jax.jit
def mismatch(log_weights, demonstrations):
    """The gradient of the squared distance from the demonstrations, and the paths flown."""

    def loss(log_weights):
        flown = paths(jnp.exp(log_weights))
        return jnp.sum((flown - demonstrations) ** 2), flown

    return jax.grad(loss, has_aux=True)(log_weights)


true_weights = jnp.array([4.0, 0.5])
_, demonstrations = mismatch(jnp.log(true_weights), jnp.zeros((3, 21, 2)))

optimizer, log_weights = optax.adam(0.1), jnp.zeros(2)
state = optimizer.init(log_weights)
for step in range(301):
    if step % 60 == 0:
        print(f"step {step:3d}: weights {jnp.exp(log_weights)}")
    updates, state = optimizer.update(mismatch(log_weights, demonstrations)[0], state)
    log_weights = optax.apply_updates(log_weights, updates)
assert jnp.allclose(jnp.exp(log_weights), true_weights, rtol=1e-2)
