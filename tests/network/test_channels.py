import jax
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm.channels import Bias, Delay, Drop, Noise, Quantize, Sleep
from tests.helpers import oracles

A = oracles.anchors()
PROBLEM = jd.examples.example3()
FREE = jd.Problem(network=jd.networks.cycle(20), n=10)  # a step of GPM shows what was heard


def points(channel, steps=1, key=0, x0=A):
    options = {"tol": 0, "max_steps": steps, "channel": channel, "key": key, "history": ["x"]}
    return np.asarray(jd.solve(FREE, jd.GPM(0.25), x0=x0, **options).history["x"])


def heard(x):
    """The sum of the two neighbours' messages in each step."""
    return 4 * x[1:] - 2 * x[:-1]


def around(x):
    return np.roll(x, 1, -2) + np.roll(x, -1, -2)


def test_bias_and_quantization_change_only_what_is_sent():
    expected = around(0.5 * np.round((A + 0.1 * A[::-1]) / 0.5))
    np.testing.assert_allclose(
        heard(points([Bias(0.1 * A[::-1]), Quantize(0.5)]))[0], expected, atol=1e-12
    )


def test_noise_has_its_scale_and_follows_the_key():
    x = points(Noise(0.3), 50)
    errors = heard(x) - around(x[:-1])
    assert errors.std() == pytest.approx(0.3 * np.sqrt(2), rel=0.03)
    assert abs(np.corrcoef(errors[1:].ravel(), errors[:-1].ravel())[0, 1]) < 0.04
    np.testing.assert_array_equal(x, points(Noise(0.3), 50, jax.random.key(0)))
    assert (x != points(Noise(0.3), 50, 1)).any()


def test_a_dropped_message_is_not_a_zero():
    np.testing.assert_array_equal(points(Drop(1.0), 50)[-1], A)
    x = points(Drop(0.5), 50, x0=A + 100)
    np.testing.assert_allclose(x[-1].mean(0), A.mean(0) + 100)
    assert (np.diff(x, axis=0) == 0).all(2).mean() == pytest.approx(0.25, abs=0.05)


def test_a_delayed_message_is_one_of_the_last_few():
    x = points(Delay(2), 30)
    ages = set()
    for k in range(2, 30):
        sums = np.roll(x[k - 2 : k + 1], 1, 1)[:, None] + np.roll(x[k - 2 : k + 1], -1, 1)
        fits = np.abs(sums - heard(x)[k]).max(-1) < 1e-12
        assert fits.any((0, 1)).all()
        ages |= set(np.nonzero(fits)[0])
    assert ages == {0, 1, 2}
    assert Delay(20).capacity > 20


def test_a_sleeping_agent_stays_put():
    options = {"x0": 5.0, "tol": 0, "max_steps": 50, "history": ["x"], "key": 0}
    x = jd.solve(PROBLEM, jd.DPM(), channel=Sleep(0.3), **options).history["x"]
    assert (np.diff(x, axis=0) == 0).all(2).mean() == pytest.approx(0.3, abs=0.05)


def test_harmless_settings_change_nothing():
    harmless = [Bias(0), Noise(0), Drop(0), Quantize(0), Delay(0), Sleep(0)]
    solution = jd.solve(PROBLEM, jd.DPM(), x0=5.0, tol=0, max_steps=40, channel=harmless, key=0)
    np.testing.assert_allclose(solution.x, oracles.dpm(A, 5.0, 40)[0], atol=1e-12)


@pytest.mark.parametrize("method", [jd.MultiplierDPM(), jd.PDM()], ids=lambda m: m.name)
def test_exact_methods_survive_lost_links_and_sleep(method):
    solution = jd.solve(PROBLEM, method, tol=1e-6, channel=[Drop(0.1), Sleep(0.1)], key=0)
    assert solution.converged
    assert oracles.distance(solution.x, oracles.median(A)) <= 1e-5


def test_a_biased_fixed_point_is_not_a_solution():
    def run(offset):
        return jd.solve(PROBLEM, jd.PDM(), tol=1e-3, channel=Bias(offset), max_steps=5000)

    exact, biased = run(0.0), run(0.01)
    assert exact.status == jd.Status.CONVERGED
    assert biased.status in (jd.Status.STALLED, jd.Status.MAX_STEPS)
    assert oracles.distance(biased.x, oracles.median(A)) > 1e-3


def test_parameters_and_seeds_are_sweep_axes():
    grid = {"probability": [0.1, 0.5], "delay.steps": [0, 9], "seed": [4, 5]}
    options = {"tol": 0, "max_steps": 30}
    table = jd.sweep(PROBLEM, jd.DPM(), grid, channel=[Drop(0), Delay(0)], keep_x=True, **options)
    alone = jd.solve(PROBLEM, jd.DPM(), channel=[Drop(0.5), Delay(9)], key=5, **options)
    np.testing.assert_allclose(table["x"][1, 1, 1], alone.x, atol=1e-12)
    assert len(np.unique(table["objective"])) == 8


def test_bad_channels_are_refused():
    with pytest.raises(ValueError, match="pass key"):
        jd.solve(PROBLEM, jd.DPM(), channel=Noise(1))
    with pytest.raises(ValueError, match=r"Drop\.probability must be between 0 and 1"):
        Drop(1.5)
    with pytest.raises(ValueError, match=r"Bias\.offset"):
        jd.solve(PROBLEM, jd.DPM(), channel=Bias(np.ones(3)))
