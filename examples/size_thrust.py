"""Find the engine that just reaches a given orbit, by the gradient of the optimal radius."""

import jax

import ocjax

jax.config.update("jax_enable_x64", True)

problem, wanted = ocjax.models.earth_to_mars(), 1.6


@jax.jit
@jax.value_and_grad
def largest_radius(thrust):
    # A larger engine of the same exhaust speed burns its fuel faster.
    args = {"thrust": thrust, "mass_rate": 0.07487 * thrust / 0.1405}
    return -ocjax.solve(problem.replace(args=args), ocjax.DDP()).cost


thrust = 0.1405
for _ in range(4):
    radius, slope = largest_radius(thrust)
    print(f"thrust {thrust:.8f}: radius {radius:.8f}, which gains {slope:.4f} per unit of thrust")
    thrust -= float((radius - wanted) / slope)
assert abs(radius - wanted) < 1e-8
