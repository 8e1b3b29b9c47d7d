"""The channels' statistics follow their definitions, and their iterates a NumPy transcription."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm.channels import Delay, Drop, Noise, Quantize, Sleep, TopK
from tests.helpers import oracles

M, N = 6, 4
A = oracles.anchors(M, N)
RING = jd.Problem(network=jd.networks.cycle(M), n=N)


class Heard(NamedTuple):
    x: jax.Array
    values: jax.Array  # (rounds, m, 2, n): from the agent before, and from the one after
    arrived: jax.Array


class Listen(jd.extend.Method):
    """Each agent sends its point plus `drift` times the step, and keeps what it heard."""

    drift: float = jd.extend.parameter("finite", default=0.0)
    rounds: int = 1

    def init(self, x, setup):
        return Heard(x, jnp.zeros((self.rounds, M, 2, N)), jnp.zeros((self.rounds, M, 2), bool))

    def step(self, state, agents):
        sent = state.x + self.drift * agents.step
        heard = [agents.neighbours(sent) for _ in range(self.rounds)]
        return Heard(state.x, *map(jnp.stack, zip(*heard, strict=True)))


def listened(channel, steps, x=A, **fields):
    """Returns what each agent's two neighbours heard of it, and whether that arrived, by round."""
    options = {"tol": 0, "max_steps": steps, "history": ["values", "arrived"], "key": 0}
    history = jd.solve(RING, Listen(**fields), x0=x, channel=channel, **options).history

    def by_sender(heard):
        heard = np.concatenate(np.asarray(heard[1:], float))
        return np.stack([np.roll(heard[:, :, 0], -1, 1), np.roll(heard[:, :, 1], 1, 1)], 2)

    return by_sender(history["values"]), by_sender(history["arrived"]) > 0


@pytest.mark.parametrize("per", ["link", "sender"])
def test_noise_has_each_senders_scale_and_fades(per):
    scales = np.array([0, 0.1, 1, 2, 5, 100])
    noise = listened(Noise(scales, per, fade=0.995), 1000)[0] - A[:, None]
    noise /= 0.995 ** np.arange(1000)[:, None, None, None]
    for part in (noise[:500], noise[500:]):
        np.testing.assert_allclose(part.std((0, 2, 3)), scales, rtol=0.06)
    likeness = np.corrcoef(noise[:, 2, 0].ravel(), noise[:, 2, 1].ravel())[0, 1]
    assert likeness == pytest.approx(float(per == "sender"), abs=0.05)
    assert abs(np.corrcoef(noise[:, 2, 0].ravel(), noise[:, 3, 0].ravel())[0, 1]) < 0.05


def test_each_sender_has_its_own_delay():
    longest = np.array([0, 0, 9, 1, 0, 3])
    values, _ = listened(Delay(longest), 1500, 0 * A, drift=1.0)
    ages = (np.arange(1500)[:, None, None] - values[..., 0])[10:].astype(int)
    for agent, most in enumerate(longest):
        shares = np.bincount(ages[:, agent].ravel()) / ages[:, agent].size
        np.testing.assert_allclose(shares, np.full(most + 1, 1 / (most + 1)), atol=0.03)


def test_each_agent_has_its_own_sleep():
    chances = np.array([0, 0.5, 0, 1, 0, 0.2])
    _, arrived = listened(Sleep(chances), 3000)
    np.testing.assert_allclose(1 - arrived[:, 1::2, 0].mean(0), chances[1::2], atol=0.03)


@pytest.mark.parametrize(("share", "burst"), [(0.2, 5.0), (0.3, 1.0), (0.8, 4.0)])
def test_outages_lose_the_same_share_and_last_over_the_rounds_of_a_step(share, burst):
    _, arrived = listened(Drop(share, burst), 4000, rounds=2)
    np.testing.assert_array_equal(arrived[:, :, 0], np.roll(arrived[:, :, 1], -1, 1))
    lengths = [
        len(list(run))
        for link in arrived[:, :, 0].T
        for works, run in itertools.groupby(link)
        if not works
    ]
    assert 1 - arrived.mean() == pytest.approx(share, abs=0.02)
    assert np.mean(lengths) == pytest.approx(burst, rel=0.06)
    assert np.mean(np.equal(lengths, 1)) == pytest.approx(1 / burst, abs=0.03)  # geometric


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_quantizing_to_bits_is_unbiased(bits):
    x = A * np.array([0, 1e-200, 1, 1, -7, 1e100])[:, None]
    x[3] = [2, -2, 0, 1]
    values, _ = listened(Quantize(bits=bits), 4000, x)
    np.testing.assert_array_equal(values[:, :, 0], values[:, :, 1])
    assert not values[:, 0].any()
    scales, levels = np.abs(x[1:]).max(1, keepdims=True), max(2**bits - 1, 2)
    places, true = ((rows / scales + 1) * (levels - 1) / 2 for rows in (values[:, 1:, 0], x[1:]))
    np.testing.assert_allclose(places, np.clip(np.round(places), 0, levels - 1), atol=1e-9)
    np.testing.assert_allclose(places.mean(0), true, atol=0.03)
    np.testing.assert_allclose(places.var(0), (true % 1) * (1 - true % 1), atol=0.02)


def test_quantizing_leaves_out_what_was_left_out_and_gains_nothing_past_the_precision():
    values, _ = listened([TopK(2), Quantize(bits=1)], 20)
    assert ((values != 0).sum(-1) == 2).all()
    np.testing.assert_array_equal(listened(Quantize(bits=4000), 4000)[0][-1, :, 0], A)


def transcribed(steps, seed, p, burst, bits, scales, fade, longest, chances):
    """GPM on the ring. The draws are JAX's: the k-th of a step folds k into that step's key."""
    x, past, down = A.copy(), [], np.full(M, p)
    senders = np.stack([np.arange(M), np.roll(np.arange(M), -1)])
    for step in range(steps):
        key = jax.random.fold_in(jax.random.key(seed), step)
        sleep, outage, rounding, noise, age = (jax.random.fold_in(key, k) for k in (5, 6, 7, 8, 9))
        awake = np.asarray(jax.random.uniform(sleep, (M,))) >= chances
        works = np.asarray(jax.random.uniform(outage, (M,))) >= down
        down = np.where(works, p / (1 - p) / burst, 1 - 1 / burst)
        unit = np.abs(x).max(1, keepdims=True) / (2 ** (bits - 1) - 1)
        goes_up = np.asarray(jax.random.uniform(rounding, (M, N))) < np.round(x / unit, 12) % 1
        sent = unit * (np.floor(np.round(x / unit, 12)) + goes_up)
        past.append(
            sent + scales[:, None] * fade**step * np.asarray(jax.random.normal(noise, (M, N)))
        )
        ages = np.asarray(jax.random.randint(age, (2, M), 0, longest[senders] + 1, np.int32))
        pull = np.zeros_like(x)
        for edge in np.flatnonzero(works & awake[senders].all(0)):
            for end in (0, 1):
                sender, receiver = senders[end, edge], senders[1 - end, edge]
                pull[receiver] += past[max(step - ages[end, edge], 0)][sender] - x[receiver]
        x = x + 0.2 * pull
    return x


def test_all_the_options_together_follow_the_transcription():
    scales, longest, chances = np.arange(M) / 20, np.arange(M) % 3, np.arange(M)[::-1] / 12
    channels = [
        Drop(0.1, 2),
        Quantize(bits=2),
        Noise(scales, "sender", 0.5),
        Delay(longest),
        Sleep(0.0),
    ]
    grid = {"burst": [2, 5], "bits": [3, 6], "fade": [0.9], "seed": [1, 2]}
    grid |= {"sleep.probability": [chances, chances[::-1]]}
    options = {"x0": A, "tol": 0, "max_steps": 12, "channel": channels, "keep_x": True}
    table = jd.sweep(RING, jd.GPM(0.2), grid, **options)
    for k in (0, 1):
        own = {"burst": grid["burst"][k], "bits": grid["bits"][1 - k], "seed": grid["seed"][k]}
        fixed = {"p": 0.1, "scales": scales, "fade": 0.9, "longest": longest}
        expected = transcribed(12, **own, **fixed, chances=grid["sleep.probability"][k])
        found = table["x"].sel(own).isel({"fade": 0, "sleep.probability": k})
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Drop(0.2, burst=0.5), r"Drop\.burst must be finite and at least 1"),
        (lambda: Drop(0.9, burst=2), r"Drop\.burst must be at least .* 2 at 0\.9"),
        (lambda: Drop(1, burst=100), r"Drop\.burst must be at least"),
        (lambda: Noise(1, per="agent"), r"Noise\.per must be"),
        (lambda: Noise(1, fade=1.1), r"Noise\.fade must be between 0 and 1"),
        (lambda: Noise([1, -1]), r"Noise\.scale must be .* \(entry \[1\]\)"),
        (Quantize, "either a step or a number of bits"),
        (lambda: Quantize(0.1, 4), "either a step or a number of bits"),
        (lambda: Quantize(bits=2.5), r"Quantize\.bits must be a whole number"),
        (lambda: Sleep(np.zeros(N)), r"Sleep\.probability must be a scalar or of shape \(6,\)"),
        (lambda: Delay(np.zeros(N)), r"Delay\.steps must be a scalar or of shape \(6,\)"),
        (lambda: Noise(np.zeros((M, N))), r"Noise\.scale must be a scalar or of shape \(6,\)"),
        (lambda: Drop(np.zeros(M), 2), r"Drop\.probability must be a scalar"),
        (lambda: Quantize(bits=4), "Quantize is random: pass key"),
    ],
)
def test_a_bad_value_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        jd.solve(RING, jd.GPM(), channel=make())


def test_bursts_that_are_too_short_are_refused_in_a_grid_and_invalid_under_tracing():
    options = {"channel": Drop(0.1, 9), "key": 0, "tol": 0, "max_steps": 2}
    pairs = {"probability": [0.1, 0.9], "burst": [2, 9]}
    with pytest.raises(ValueError, match=r"it is 2 at 0\.9"):
        jd.sweep(RING, jd.GPM(), pairs, **options)
    assert (jd.sweep(RING, jd.GPM(), jd.Settings(pairs), **options)["steps"] == 2).all()

    def status(burst):
        return jd.solve(RING, jd.GPM(), **options | {"channel": Drop(0.9, burst)}).status

    assert jax.vmap(status)(jnp.array([2.0, 9])).tolist() == [
        jd.Status.INVALID,
        jd.Status.MAX_STEPS,
    ]


def test_a_name_that_two_channels_have_goes_to_the_one_that_has_set_it():
    options = {"x0": A, "tol": 0, "max_steps": 1, "key": 0}
    table = jd.sweep(
        RING, jd.GPM(), {"bits": [2]}, channel=[Quantize(0), Quantize(bits=9)], **options
    )
    assert table["bits_sent"] == 2 * M * (2 * N + 64)


@pytest.mark.slow
def test_the_derivative_by_a_fade_of_zero():
    def total(fade):
        options = {"x0": A, "tol": 0, "max_steps": 3, "key": 0, "adjoint": jd.Unrolled()}
        return jd.solve(RING, jd.GPM(), channel=Noise(1.0, fade=fade), **options).x.sum()

    np.testing.assert_allclose(jax.grad(total)(0.0), (total(1e-8) - total(0.0)) / 1e-8, rtol=1e-5)
