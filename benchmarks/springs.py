"""A chain of masses and springs, with any number of states."""

import jax.numpy as jnp
import numpy as np

import ocjax

METHOD = ocjax.InteriorPoint(n_steps=50, adapt_mesh=False)


def chain(n_masses):
    """Masses joined by stiffening springs, brought to rest by bounded forces at the two ends."""

    def dynamics(t, x, u, args):
        stretch = jnp.diff(jnp.concatenate([jnp.zeros(1), x[:n_masses], jnp.zeros(1)]))
        push = jnp.concatenate([u[:1], jnp.zeros(n_masses - 2), u[1:]])
        return jnp.concatenate([x[n_masses:], jnp.diff(stretch + stretch**3) + push])

    return ocjax.Problem(
        dynamics=dynamics,
        initial_state=np.concatenate([0.5 * np.cos(np.arange(n_masses)), np.zeros(n_masses)]),
        final_time=6.0,
        n_controls=2,
        running_cost=lambda t, x, u, args: x @ x + u @ u,
        control_bounds=(-0.3, 0.3),
    )
