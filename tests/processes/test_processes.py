"""Three real processes on this machine, against CVXPY and against one process."""

import os
import pickle
import signal
import subprocess
import sys
import time

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxdpm as jd
from tests.helpers import ROOT
from tests.helpers.coupled import minimum
from tests.helpers.processes import free_port
from tests.processes import cases, variety
from tests.processes.programs import POINTS

pytestmark = pytest.mark.slow


def in_processes(folder, name, *arguments, codes=(0, 0, 0)):
    """Returns what each process that ended well has found."""
    command = [sys.executable, "-m", "tests.processes.programs", name, f"127.0.0.1:{free_port()}"]
    settings = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "OPENBLAS_NUM_THREADS": "1"}
    processes = [
        subprocess.Popen([*command, str(me), folder, *arguments], cwd=ROOT, env=settings)
        for me in range(3)
    ]
    try:
        assert tuple(process.wait(timeout=900) for process in processes) == codes
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return [pickle.loads((folder / str(me)).read_bytes()) for me in range(3) if not codes[me]]


def lasso(targets):
    x = cp.Variable(6)
    residuals = [a @ x - b for a, b in zip(cases.lasso_rows()[0], targets, strict=True)]
    fits = [cp.sum(cp.huber(r)) if i == 2 else cp.sum_squares(r) for i, r in enumerate(residuals)]
    return minimum(sum(fits) / 2 + 6 * cp.norm1(x), [x <= 1]), [x.value] * 4, None


def dispatch(prices):
    x = [cp.Variable(len(own), nonneg=True) for own in prices]
    costs = zip(cases.WEIGHTS, prices, x, strict=True)
    battery = x[4][:4] - x[4][4:]
    met = sum(x[:4]) + battery == cases.DEMAND
    rules = [met, cp.sum(battery) == 0, x[4] <= cases.STORE, cp.abs(cp.diff(x[2])) <= cases.RAMP]
    rules += [plant <= cases.CAPACITY for plant in x[:4]]
    cost = minimum(sum(w / 2 * cp.sum_squares(own) + c @ own for w, c, own in costs), rules)
    return cost, [own.value for own in x], met.dual_value


def power_flow(loads):
    angles, power = cp.Variable(7), {bus: cp.Variable(nonneg=True) for bus in cases.COSTS}
    left = [power.get(bus, 0) - load for bus, load in enumerate(np.concatenate(loads))]
    rules = [angles[0] == 0, *(plant <= cases.MOST_POWER for plant in power.values())]
    for j, k, susceptance, limit in cases.LINES:
        flow = susceptance * (angles[j] - angles[k])
        left[j], left[k] = left[j] - flow, left[k] + flow
        rules.append(cp.abs(flow) <= limit)
    costs = (q / 2 * power[bus] ** 2 + c * power[bus] for bus, (q, c) in cases.COSTS.items())
    cost = minimum(sum(costs), rules + [rest == 0 for rest in left])
    values = {f"angle {bus}": angle for bus, angle in enumerate(angles.value)}
    values |= {f"power {bus}": plant.value for bus, plant in power.items()}
    agents = map(cases.power_flow().agent, range(3), loads)
    return cost, [{name: values[name] for name in agent.variables} for agent in agents], None


def assert_close(found, expected, tolerance, name=""):
    assert jax.tree.structure(found) == jax.tree.structure(expected), name
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, err_msg=name)


def joined(found, key):
    return [entry for own in found for entry in own[key]]


def holds_any(sent, numbers):
    return any(number.tobytes() in sent for number in np.ravel(numbers))


@pytest.mark.newest
@pytest.mark.parametrize("model", [lasso, dispatch, power_flow])
def test_unlike_agents_agree_with_cvxpy(model, tmp_path):
    case, found = (
        cases.CASES[model.__name__](),
        in_processes(tmp_path, "unlike_agents", model.__name__),
    )
    cost, points, prices = model(case.data)
    assert_close(joined(found, "local_x"), points, 1e-5)
    for me, own in enumerate(found):
        assert own["status"] == jd.Status.CONVERGED
        assert own["rounds alike"]
        assert_close((own["objective"], own["prices"]), (cost, prices), 1e-5)
        assert len(own["local_x"]) == case.counts[me]
        assert not any(holds_any(own["sent"], case.data[i]) for i in case.own(me))
    if model is lasso:  # which shows that the search can find a number
        assert holds_any(found[1]["sent"], found[1]["local_x"])

    random, gradients = np.random.default_rng(0), joined(found, "gradients")
    for i, gradient in enumerate(gradients):
        move = 1e-4 * random.normal(size=gradient.shape)
        ends = (
            [x + side * move * (k == i) if k == i else x for k, x in enumerate(case.data)]
            for side in (1, -1)
        )
        high, low = (cases.loss(range(len(gradients)), *model(data)[1:]) for data in ends)
        assert gradient @ move == pytest.approx((high - low) / 2, rel=2e-3, abs=1e-8)

    def in_one_process(data):
        solution = jd.solve(case.whole(data))
        return cases.loss(range(len(data)), solution.local_x, solution.prices), solution.local_x

    assert_close(
        (gradients, joined(found, "local_x")),
        jax.grad(in_one_process, has_aux=True)(case.data),
        1e-5,
    )


_IN_CI = ("uneven links", "own channel", "NIDS", "warm", "own function", "jit of vmap of grad")
_OTHERS = [name for name in variety.EXACT if name not in _IN_CI]


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(_IN_CI, id="a sample"),
        pytest.param(_OTHERS, id="the others", marks=pytest.mark.thorough),
        *(pytest.param([name], id=name, marks=pytest.mark.thorough) for name in variety.SOLVED),
    ],
)
def test_three_processes_agree_with_one(names, tmp_path):
    found = in_processes(tmp_path, "varied", *names)
    for name in names:
        expected, tolerance = variety.RUNS[name](None), 1e-9 if name in variety.EXACT else 2e-5
        each = [own[name] for own in found]
        for own in each:
            assert_close(own | {"own": joined(each, "own")}, expected, tolerance, name)


def test_an_agents_point_is_not_its_first_message(tmp_path):
    for me, (sent, steps) in enumerate(in_processes(tmp_path, "first_messages")):
        assert steps == 1
        assert not holds_any(sent, POINTS[me])
        start = 10 ** (np.floor(np.log10(POINTS[me])) + 0.5)
        assert holds_any(sent, [start, np.nextafter(start, 0), np.nextafter(start, 99)])


def test_a_sharded_problem_takes_a_budget_and_has_a_gradient(tmp_path):
    excess = (POINTS.sum(0) - 3) / 3
    for me, (points, prices, gradient) in enumerate(in_processes(tmp_path, "sharded")):
        assert_close((points, prices), ([POINTS[me] - excess], excess), 1e-6)
        assert_close(gradient, np.full(2, (1 + me) / 6), 1e-9)


MESSAGES = {
    "a set": "differ in problem.constraint: process 0 has None, and process 1 has Box",
    "sharded steps": "differ in options.max_steps: process 0 has 10, and process 1 has 11",
    "NaN": "Distance.center holds NaN or infinity (agent 0)",
    "no agent": "agents must be a list of jaxdpm.Agent",
    "sizes": "agent 0 has 2 variables, but agent 1 has 3",
    "network": "differ in problem.network.homes.edges",
    "short network": "has 3 agents, but the network has 2",
    "bound": "problem.coupling.budget.upper: process 0 has [3. 3.], and process 2 has [4. 4.]",
    "no budget": "differ in problem.coupling: process 0 has None",
    "function": "has a function of its own that this one lacks",
    "method": "differ in options.method: process 0 has AdaptiveDPM, and process 1 has DPM",
    "step": "process 0 has 0.1, and process 1 has 0.2",
    "start": "x0 holds NaN or infinity",
    "pooling": "Centralized needs all the data in one place",
    "sweep": "is for solve alone",
    "batch": "is for solve alone",
    "calls": "process 0 is at from_local_agents and process 1 at solve",
    "one derivative": "process 0 is at solve and process 1 at a solve under grad",
    "losses": "a loss on a shared result counts once",
}


@pytest.mark.newest
def test_a_mistake_in_one_process_is_an_error_in_all(tmp_path):
    found = in_processes(tmp_path, "mistakes")
    for messages in found:
        assert messages.keys() == MESSAGES.keys()
        for name, message in MESSAGES.items():
            assert message in messages[name]
    assert found[0]["NaN"].startswith("in process 2: ")


@pytest.mark.newest
@pytest.mark.parametrize(
    ("how", "code", "message"),
    [("kill", -signal.SIGKILL, "another process has died"), ("exit", 5, "process 2 has ended")],
)
def test_the_others_raise_and_exit_when_a_process_is_gone(how, code, message, tmp_path):
    for text, began in in_processes(tmp_path, "deserted", how, codes=(0, 0, code)):
        assert message in text
        assert time.time() - began < 90  # JAX's own shutdown would wait for 100 s or more
