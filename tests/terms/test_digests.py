"""Two functions share compiled code only if they compute the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive

import jaxdpm as jd
from jaxdpm._terms.programs import trace


def traced(function):
    return trace(function, [jnp.ones(3)], lambda _: False, function)[0]


def with_slope(c):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda x, t: (x[0], c * t[0]))
    return f


def with_pullback(c):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (x, None), lambda _, g: (c * g,))
    return f


def with_batching(c):
    f = custom_vmap(lambda x: x)
    f.def_vmap(lambda size, mapped, x: (c * x, True))
    return f


def root(c):
    return lambda x: lax.custom_root(lambda z: z - c * x, x, lambda f, z: z - f(z), lambda _, y: y)


MAKERS = {
    "root": root,
    "side": lambda c: (
        lambda x: jnp.searchsorted(x, x, ["left", "right"][c > 1], method="compare_all")
    ),
    "checkpoint": lambda c: jax.checkpoint(lambda x: c * x),
    "scan": lambda c: lambda x: lax.scan(lambda s, y: (s + c * y, None), 0.0, x)[0],
    "jvp": with_slope,
    "vjp": with_pullback,
    "vmap": with_batching,
    "callback": lambda c: lambda x: jax.pure_callback(lambda x: c * x, x, x),
}
FLAGS = [f"jax_{name}3" for name in ("remat", "scan", "custom_jvp", "custom_vjp")]


@pytest.fixture(params=[False, True], ids=["usual", "high-level"])
def _flags(request):
    before = {flag: jax.config.values[flag] for flag in FLAGS if flag in jax.config.values}
    for flag, value in before.items():
        jax.config.update(flag, request.param or value)
    yield
    for flag, value in before.items():
        jax.config.update(flag, value)


@pytest.mark.newest
@pytest.mark.usefixtures("_flags")
@pytest.mark.parametrize("name", MAKERS)
def test_a_constant_counts_wherever_it_stands(name):
    one, same, other = (traced(MAKERS[name](c)) for c in (1.0, 1.0, 2.0))
    assert one == same
    assert one != other
    if not jax.config.values.get("jax_scan3"):  # that one has no derivative yet
        assert bool(one.unread) == (name == "callback")  # only that is kept off the disk


def test_a_function_that_prints_is_the_same_each_time():
    def talkative(x):
        jax.debug.print("{}", x)
        jax.debug.callback(lambda x, note: None, x, note="text")
        return x

    assert traced(talkative) == traced(talkative)


def test_primitives_of_one_name_are_told_apart():
    def program():
        primitive = Primitive("mine")
        primitive.def_abstract_eval(lambda x: x)
        return traced(primitive.bind)

    assert program() != program()


@pytest.mark.newest
def test_each_root_gets_its_own_answer():
    for c in (1.0, 3.0):
        cost = jd.functions.Smooth(lambda x, c=c: jnp.sum((x - root(c)(1.0)) ** 2))
        table = jd.sweep(jd.Problem(cost, n=1), jd.NIDS(), {"alpha": [0.3]}, tol=0, max_steps=99)
        np.testing.assert_allclose(table["mean"], c)
