"""What `help` and `repr` show."""

import ast
import inspect
import textwrap

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import ocjax
from ocjax import Free, models

PUBLIC = {name: getattr(ocjax, name) for name in ocjax.__all__ if name != "models"}
PUBLIC |= {name: getattr(models, name) for name in models.__all__}


def arguments(thing):
    if thing is ocjax.ConvergenceWarning:
        return []
    return [name for name in inspect.signature(thing).parameters if not name.startswith("_")]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_explains_each_argument_and_shows_a_use(name):
    text, _, example = inspect.cleandoc(PUBLIC[name].__doc__).partition("Example::")
    assert [own for own in arguments(PUBLIC[name]) if f"`{own}`" not in text] == []
    assert name in example or name == "Solution" or name == "Case"
    for node in ast.walk(ast.parse(textwrap.dedent(example))):
        if isinstance(node, ast.Call) and ast.unparse(node.func).startswith(("ocjax.", "models.")):
            if "(" not in (called := ast.unparse(node.func)):
                signature = inspect.signature(eval(called))
                signature.bind(*node.args, **{word.arg: None for word in node.keywords})


class Wing(eqx.Module):
    span: jax.Array


def glide(t, x, u, args):
    return {"height": u[0]}


def test_a_problem_shows_its_numbers_and_names():
    problem = ocjax.Problem(
        dynamics=glide,
        initial_state={"height": 120.5},
        final_time=Free(3.0, upper=9.0),
        n_controls=1,
        control_bounds=(-1.5, None),
        control_names=["climb"],
        integrals=[ocjax.Integral(lambda t, x, u, args: u[0], lower=2)],
        args={"wing": Wing(Free(15.0)), "table": jnp.arange(100.0)},
    )
    assert repr(problem).splitlines() == [
        "Problem(",
        "    dynamics=glide,",
        "    initial_state={'height': 120.5},",
        "    n_controls=1,",
        "    control_bounds=([-1.5], [inf]),",
        "    args={'table': [0, 1, 2, ..., 97, 98, 99], 'wing': Wing(span=Free(15))},",
        "    control_names=['climb'],",
        "    final_time=Free(3, upper=9),",
        "    initial_time=0,",
        "    integrals=[Integral(<lambda>, lower=2)],",
        ")",
    ]
    assert "Phase(" in (text := repr(models.delta_iii())) and "final_time=75.2," in text
    shown = []
    jax.eval_shape(lambda x: shown.append(repr(problem.replace(initial_state=x))), jnp.ones(1))
    assert "initial_state=<float64 of shape (1,)>" in shown[0]
