"""Programs that tests start in three processes: `python -m tests.processes.programs NAME ...`.

Each returns what its process found, which is then pickled.
"""

import os
import pickle
import signal
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpm as jd
from jaxdpm._app import cluster
from jaxdpm._processes.collective import AllToAll
from jaxdpm._processes.wire import wire_between_all
from tests.processes import cases, variety

F, S, C = jd.functions, jd.sets, jd.coupling
POINTS = np.array([[0.3, 1.1], [4.2, 2.3], [1.7, 5.9]])


def _recorded():
    """Returns a list that grows by all that this process sends."""
    sent, call = [], AllToAll.__call__

    def record(self, rows):
        sent.extend(row.rstrip(b"\0") for row in rows)
        return call(self, rows)

    AllToAll.__call__ = record
    return sent


def unlike_agents(me, name):
    case, sent = cases.CASES[name](), _recorded()

    def loss(data):
        solution = jd.solve(case.local(me, data))
        found = {
            key: getattr(solution, key) for key in ("local_x", "prices", "status", "objective")
        }
        return cases.loss(case.own(me), solution.local_x, solution.prices), found

    gradients, found = jax.grad(loss, has_aux=True)([case.data[i] for i in case.own(me)])
    return found | {
        "gradients": gradients,
        "rounds alike": wire_between_all().rounds_alike,
        "sent": b"".join(sent),
    }


def varied(me, *names):
    return {name: variety.RUNS[name](me) for name in names}


def first_messages(me):
    sent, problem = _recorded(), jd.Problem.from_local_agents([jd.Agent(F.Distance(POINTS[me]))])
    solution = jd.solve(problem, jd.DPM(), max_steps=1)
    return b"".join(sent), int(solution.steps)


def sharded(me):
    chain = jd.networks.chain(3)

    def total(point):
        """Neither the point nor the weight has an agent axis."""
        own = jd.Problem(F.SquaredDistance(point, weight=1.0 + me))
        solution = jd.solve(jd.shard(own, network=chain), jd.NIDS(), tol=0, max_steps=200)
        return solution.mean.sum()

    own = jd.Problem(F.SquaredDistance(POINTS[me : me + 1]), coupling=C.Budget(upper=3.0))
    solution = jd.solve(jd.shard(own, network=chain), tol=0, max_steps=100)
    found = solution.local_x, solution.prices.addressable_data(0), jax.grad(total)(POINTS[me])
    return jax.tree.map(np.asarray, found)


def mistakes(me):
    """Each attempt must raise in every process, and leave them able to go on."""
    local, chain = jd.Problem.from_local_agents, jd.networks.chain(3)
    one = [jd.Agent(F.SquaredDistance(POINTS[me]))]
    problem, few = local(one), {"tol": 0, "max_steps": 2}

    def shard(constraint=None, **options):
        own = jd.Problem(F.SquaredDistance(POINTS[me : me + 1]), constraint)
        return jd.solve(jd.shard(own, network=chain), **options)

    def loss(point):
        agents = [jd.Agent(F.SquaredDistance(point))]
        return jnp.sum(jd.solve(local(agents), jd.DGD(0.1), **few).mean)

    attempts = {
        "a set": lambda: shard(S.Box(upper=np.ones((1, 2))) if me else None),
        "sharded steps": lambda: shard(max_steps=10 + me),
        "NaN": lambda: local([jd.Agent(F.Distance([1.0, np.nan if me == 2 else 0]))]),
        "no agent": lambda: local([F.Distance(POINTS[me])] if me == 1 else one),
        "sizes": lambda: local([jd.Agent(F.Distance(np.ones(2 + me)))]),
        "network": lambda: local(one, jd.networks.star(3) if me else chain),
        "short network": lambda: local(one, jd.networks.chain(2)),
        "bound": lambda: local(one, chain, C.Budget(upper=3.0 + (me == 2))),
        "no budget": lambda: local(one, chain, C.Budget(upper=3.0) if me else None),
        "function": lambda: local([jd.Agent(F.Smooth(jnp.sum))] if me else one),
        "method": lambda: jd.solve(problem, jd.DPM() if me else None),
        "step": lambda: jd.solve(problem, jd.DGD(0.1 + 0.1 * me), **few),
        "start": lambda: jd.solve(problem, x0=np.inf if me == 1 else 0),
        "pooling": lambda: jd.solve(problem, jd.Centralized()),
        "sweep": lambda: jd.sweep(problem, jd.DPM(), {"alpha": [0.1]}),
        "batch": lambda: jd.solve_batch([problem] * 2, jd.DPM()),
        "calls": lambda: jd.solve(problem) if me else local(one),
        "one derivative": lambda: (jax.grad(loss) if me else loss)(POINTS[me]),
        "losses": lambda: jax.grad(lambda point: (1 + me) * loss(point))(POINTS[me]),
    }
    messages = {}
    for name, attempt in attempts.items():
        try:
            messages[name] = f"no error, but {attempt()}"
        except ValueError as error:
            messages[name] = str(error)
    return messages


def deserted(me, how):
    """The last process is killed during a solve, or ends before it."""
    problem = jd.Problem.from_local_agents([jd.Agent(F.Distance(POINTS[me]))])
    jd.solve(problem, jd.DPM(), tol=0, max_steps=1)
    if me == 2 and how == "exit":
        sys.exit(5)
    if me == 2:
        signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        signal.setitimer(signal.ITIMER_REAL, 0.5)
    began = time.time()
    try:
        jd.solve(problem, jd.DPM(), tol=0, max_steps=10**9)
    except ConnectionError as error:
        return str(error), began


if __name__ == "__main__":
    name, address, me, out, *arguments = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error")
    cluster.join(address, 3, int(me))
    found = globals()[name](int(me), *arguments)
    found = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, found)
    Path(out, me).write_bytes(pickle.dumps(found))
