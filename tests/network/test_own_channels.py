"""A user's channel has state and a cost, and does all that a built-in one does."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._drivers.sweeps import describe
from tests.helpers import oracles
from tests.helpers.threads import emulated
from tests.network.own import Censor, Feedback, Jitter, Mapped

M, N = 6, 4
A = oracles.anchors(M, N)
RING = jd.Problem(network=jd.networks.cycle(M), n=N)
BRIEF = {"x0": A, "tol": 0, "max_steps": 10}
LEASTS = np.linspace(0.05, 1, 18)


def around(x):
    return np.roll(x, 1, 0) + np.roll(x, -1, 0)


def censored(least, steps=10):
    """Returns GPM's points, and its bits."""
    x, known, messages = A, np.zeros_like(A), 0
    for _ in range(steps):
        is_news = np.abs(x - known).max(1) > least
        known, messages = np.where(is_news[:, None], x, known), messages + 2 * is_news.sum()
        x = x + 0.25 * (around(known) - 2 * x)
    return x, messages * N * 64


def swept(**options):
    options |= {"channel": Censor(), "keep_x": True, "devices": 1}
    table = jd.sweep(RING, jd.GPM(0.25), {"least": LEASTS}, **BRIEF, **options)
    x, bits = map(np.array, zip(*map(censored, LEASTS), strict=True))
    np.testing.assert_allclose(table["x"], x, atol=1e-12)
    np.testing.assert_array_equal(table["bits_sent"], bits)
    assert len(set(bits)) > 5
    return table


def test_it_sweeps_in_native_code(caplog):
    with caplog.at_level("DEBUG", "jaxdpm"):
        swept()
    assert caplog.records
    assert all(record.levelname == "DEBUG" for record in caplog.records)


def test_it_sweeps_in_the_kernel():
    with emulated(seeds=(0, 1), checked=False) as launches:
        assert swept().attrs["path"] == "resident"
    assert launches


@pytest.mark.slow
def test_the_built_in_options_give_the_same_runs_in_the_kernel():
    links, each = jd.channels, np.arange(M)
    channels = [links.Quantize(bits=4), links.Quantize(1e-3), links.Drop(0.2, 3), Jitter()]
    channels += [
        links.Noise(each / 99, "sender", 0.9),
        links.Delay(each % 2),
        links.Sleep(each / 20),
    ]
    options = BRIEF | {"channel": channels, "key": 0, "keep_x": True, "devices": 1}
    expected = jd.sweep(RING, jd.GPM(), {"bits": [3, 5]}, path="wide", **options)
    with emulated(seeds=(0,), checked=False) as launches:
        found = jd.sweep(RING, jd.GPM(), {"bits": [3, 5]}, **options)
    assert launches
    np.testing.assert_allclose(found["x"], expected["x"], atol=1e-12)
    np.testing.assert_array_equal(found["bits_sent"], expected["bits_sent"])


def test_its_state_begins_as_init_says_and_goes_on_in_a_continued_run():
    problem = jd.Problem(jd.functions.SquaredDistance(A))
    x, public, owed = np.zeros_like(A), np.zeros_like(A), np.full_like(A, 0.25)
    for _ in range(10):
        v = x - 0.1 * (x - A)
        owed = v - public + 0.5 * owed
        q = np.where(owed < 0, -1, 1) * np.abs(owed).mean(1, keepdims=True)
        public, owed = public + q, owed - q
        x = v + 0.3 * (around(public) - 2 * public) / 3
    options = {"tol": 0, "max_steps": 5, "channel": Feedback()}
    first = jd.solve(problem, jd.Choco(0.1, gamma=0.3), x0=0.0, **options)
    found = jd.solve(problem, jd.Choco(0.1, gamma=0.3), state=first.state, **options)
    np.testing.assert_allclose(found.x, x, atol=1e-12)
    assert found.work["bits_sent"] == 10 * 2 * M * (N + 64)


def test_it_knows_the_step_and_the_receiver_and_can_stop_an_agent_or_a_link():
    class Script(jd.extend.Channel):
        def awake(self, m, step, key):
            return (jnp.arange(m) != 3) | (step < 2)

        def transmit(self, messages, state, key):
            value = messages.value + (messages.receiver == 0)[..., None] * messages.step
            is_whole = (messages.sender + messages.receiver != 9).all(0)
            return messages._replace(value=value, delivered=is_whole), state

    x = A
    for step in range(10):
        edges = [(i, j) for i, j in oracles.ring(M) if i + j != 9 and (step < 2 or 3 not in (i, j))]
        x = x - 0.25 * (oracles.laplacian(M, np.array(edges)) @ x - 2 * step * np.eye(M)[:, :1])
    np.testing.assert_allclose(jd.solve(RING, jd.GPM(0.25), channel=Script(), **BRIEF).x, x)


def test_a_changed_global_counts_and_the_same_code_compiles_once(caplog):
    factor = 1.0

    class Scaled(jd.extend.Channel):
        def transmit(self, messages, state, key):
            return messages._replace(value=factor * messages.value), state

    def run():
        return jd.solve(RING, jd.GPM(0.25), channel=Scaled(), **BRIEF | {"max_steps": 1}).x

    np.testing.assert_allclose(run(), A / 2 + around(A) / 4)
    factor = 3.0
    np.testing.assert_allclose(run(), A / 2 + 3 * around(A) / 4)
    with caplog.at_level("DEBUG", "jaxdpm"):
        run()
    assert not caplog.records


@pytest.mark.slow
def test_its_parameters_and_what_it_closes_over_have_derivatives():
    def loss(both):
        channels = [Feedback(both[0]), Mapped(lambda value: both[1] * value)]
        solution = jd.solve(RING, jd.GPM(0.25), channel=channels, adjoint=jd.Unrolled(), **BRIEF)
        return jnp.sum(solution.x**2)

    points, each = jnp.array([[0.5, 0.9], [0.3, 1.1]]), jax.jit(jax.vmap(loss))
    found = jax.grad(lambda points: each(points).sum())(points)
    expected = [(each(points + move) - each(points - move)) / 2e-7 for move in 1e-7 * np.eye(2)]
    np.testing.assert_allclose(found, np.transpose(expected), rtol=1e-5)


def test_a_stored_sweep_knows_it(tmp_path, monkeypatch):
    def run(channel):
        return jd.sweep(RING, jd.GPM(), {"alpha": [0.1]}, channel=channel, out=tmp_path, **BRIEF)

    first = run(Mapped(jnp.tanh))
    assert "channel.0.code" in json.loads(first.attrs["sweep"])
    for release in (describe._RELEASE, "a later one, which compares values"):
        monkeypatch.setattr(describe, "_RELEASE", release)
        assert run(Mapped(lambda value: jnp.tanh(value))).identical(first)
        with pytest.raises(ValueError, match=r"channel\.0 was other code"):
            run(Mapped(jnp.sin))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sent, state: sent, r"must return \(messages, state\), not a Messages"),
        (lambda sent, state: (sent.value, state), r"must return \(messages, state\)"),
        (
            lambda sent, state: (sent._replace(value=sent.value[0]), state),
            r"value the shape \(2, 6, 4\)",
        ),
        (
            lambda sent, state: (sent._replace(delivered=sent.sender > 0), state),
            "delivered the shape",
        ),
        (lambda sent, state: (sent._replace(width=sent.value), state), "width the shape"),
        (lambda sent, state: (sent._replace(overhead=-1), state), "overhead the value -1"),
        (lambda sent, state: (sent, sent.value), "the kind of state that it is given"),
    ],
)
def test_a_mistake_is_named(change, message):
    class Faulty(jd.extend.Channel):
        def transmit(self, messages, state, key):
            return change(messages, state)

    with pytest.raises(ValueError, match=rf"Faulty\.transmit .*{message}"):
        jd.solve(RING, jd.GPM(), channel=Faulty())


def test_only_one_that_draws_needs_a_key():
    with pytest.raises(ValueError, match="the channel Jitter is random: pass key"):
        jd.solve(RING, jd.GPM(), channel=[Censor(), Jitter()])
    with pytest.raises(ValueError, match=r"Censor\.least must be positive"):
        Censor(-1)
