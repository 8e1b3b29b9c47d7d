"""Small programs on split arrays, against the same programs on whole ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxdpm._processes import running
from jaxdpm._processes.owners import SHARED, Held, Owners, placed
from jaxdpm._processes.together import together
from tests.processes.threads import in_threads

HOMES = np.array([0, 0, 1, 2, 2])
CHAIN = frozenset({(0, 1), (1, 0), (1, 2), (2, 1)})
X, V = np.random.default_rng(0).normal(size=(5, 3)), np.array([0.5, -1, 2])


def held(x, me):
    """The others' rows are NaN, so that reading one shows."""
    own = jnp.where((me == HOMES)[:, None], x, jnp.nan)
    return Held(own, x.shape, x.dtype, Owners.by_rows(HOMES, 2))


def published(function):
    return lambda **arguments: placed(function(**arguments), SHARED)


def run(function):
    shared = published(function)
    return in_threads(lambda wire: together(wire, CHAIN, shared, x=held(X, wire.me), v=V))


def halved_until_small(x, v):
    return lax.while_loop(lambda y: jnp.max(jnp.abs(y)) > 0.1, lambda y: (y - y.mean(0)) / 2, x + v)


def each_until_small(x, v):
    return jax.vmap(lambda row: lax.while_loop(lambda y: y @ y > 0.1, lambda y: y / 2, row))(x)


def smoothed(x, v):
    def step(y, weight):
        flows = weight * (y[1:] - y[:-1])
        return y.at[np.arange(4)].add(flows).at[np.arange(1, 5)].add(-flows), y.sum()

    y, sums = lax.scan(step, x, v / 10, reverse=True)
    return y + sums


PROGRAMS = {
    "sums": lambda x, v: x.sum(0) + x.max() + x.min(0) + jnp.any(x > 1) + jnp.all(x > -9, 0),
    "shared rows count once": lambda x, v: jnp.concatenate([x, v[None], v[None]]).sum(0),
    "products": lambda x, v: x.T @ x + (x @ v) @ x + x.ravel() @ x.ravel(),
    "rows": lambda x, v: jnp.sort(x, 1) + jnp.cumsum(x, 1) + jnp.argmax(x, 1, keepdims=True),
    "indices": lambda x, v: x[np.array([4, 0, 2]), np.array([1, 1, 0])] * v + x[3].sum(),
    "own indices": lambda x, v: jnp.take_along_axis(x, jnp.argsort(x, 1), 1),
    "padding": lambda x, v: jnp.pad(x[::-2], ((1, 2), (0, 1))).T.reshape(2, -1).sum(),
    "matrices": lambda x, v: jnp.linalg.eigvalsh(x[:, None] * x[:, :, None] + jnp.diag(v)),
    "a loop": halved_until_small,
    "a loop for each row": each_until_small,
    "a scan": smoothed,
    "a branch": lambda x, v: lax.cond(x.sum() < 0, lambda: x - x.mean(), lambda: 0 * x + v),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_gives_what_it_gives_in_one_process(name):
    expected = PROGRAMS[name](jnp.asarray(X), jnp.asarray(V))
    for found in run(PROGRAMS[name]):
        np.testing.assert_allclose(found, expected, atol=1e-13)


@pytest.mark.parametrize("name", ["products", "a scan", "a branch"])
def test_each_process_gets_the_derivative_by_its_own_rows(name):
    shared = published(PROGRAMS[name])

    def gradients(wire):
        def loss(x, v):
            return jnp.sum(jnp.sin(together(wire, CHAIN, shared, x=held(x, wire.me), v=v)))

        return jax.grad(loss, (0, 1))(X, V)

    by_x, by_v = jax.grad(lambda *a: jnp.sum(jnp.sin(PROGRAMS[name](*a))), (0, 1))(X, V)
    for me, found in enumerate(in_threads(gradients)):
        np.testing.assert_allclose(found[0], by_x * (me == HOMES)[:, None], atol=1e-12)
        np.testing.assert_allclose(found[1], by_v, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, v: jnp.median(x, 0), "sort would need several processes' rows"),
        (lambda x, v: x @ x.T, "dot_general would need several processes' rows in one place, at"),
        (lambda x, v: x[jnp.argmax(v)], "would need"),
        (lambda x, v: x - x[::-1], "process 0 would send to process 2, which is no neighbour"),
    ],
)
def test_what_would_pool_the_rows_is_refused(function, message):
    for error in run(function):
        assert message in str(error)


def sent_by(function):
    """Returns the first process's messages to the second, in the steps."""
    shared = published(function)

    def recorded(wire):
        sent, exchange = [], wire.exchange

        def record(activity, messages, *rest):
            sent.extend(messages[1:2] * (activity == running.STEPS))
            return exchange(activity, messages, *rest)

        wire.exchange = record
        together(wire, CHAIN, shared, x=held(X, wire.me), v=V)
        return [np.frombuffer(message) for message in sent if message]

    return in_threads(recorded)[0]


def test_sums_travel_together_and_unread_ones_not_at_all():
    def function(x, v):
        jnp.median(x, 0), x.min(0)
        centred = x - x.mean(0)
        return (centred**2).sum() + x.max()

    first, second = sent_by(function)
    np.testing.assert_allclose(first, [*X[:2].sum(0), X[:2].max()])
    np.testing.assert_allclose(second, [np.sum((X[:2] - X.mean(0)) ** 2)])


def test_a_process_that_rounds_otherwise_follows_the_first(monkeypatch):
    agree_on = running.Run._agree_on

    def disturbed(self, variables, values):
        for variable in variables if self.wire.me == 1 else ():
            wrong = np.asarray(values[variable])
            values[variable] = ~wrong if wrong.dtype == bool else np.nextafter(wrong, 9)
        agree_on(self, variables, values)

    monkeypatch.setattr(running.Run, "_agree_on", disturbed)
    for found in run(halved_until_small):
        np.testing.assert_allclose(found, halved_until_small(X, V), atol=1e-13)


def test_processes_that_round_alike_do_not_follow_the_first():
    """Each reads another result of one operation on shared values."""

    def function(x, v):
        parts = jnp.split(jnp.sin(jnp.tile(v, (5, 1))), [2, 3])
        own = [placed(part, Owners(process)) for process, part in enumerate(parts)]
        return placed(x * jnp.concatenate(own), SHARED)

    def work(wire):
        return together(wire, CHAIN, function, x=held(X, wire.me), v=V), wire.rounds_alike

    for found, rounds_alike in in_threads(work):
        np.testing.assert_allclose(found, X * np.sin(V), atol=1e-14)
        assert rounds_alike


def test_shared_arguments_may_differ_by_rounding_alone():
    function = published(lambda v: v)

    def with_change(change):
        return in_threads(lambda wire: together(wire, CHAIN, function, v=V + change * wire.me))

    np.testing.assert_array_equal(with_change(1e-15), [V] * 3)
    assert all("differ in v: process 0 has" in str(error) for error in with_change(1e-6))


def test_long_messages_arrive_whole():
    def message(sender, receiver):
        return bytes([sender, receiver]) * 3000 * sender * receiver

    heard = in_threads(lambda wire: wire.exchange("", [message(wire.me, k) for k in range(3)]))
    assert heard == [[message(k, me) for k in range(3)] for me in range(3)]
