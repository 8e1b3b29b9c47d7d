"""Holds `solve`, under stacks of JAX's transformations, to closed forms under the same stacks.

    python -m tests.transformations pairs [PART PARTS]    lowers every ordered pair
    python -m tests.transformations stacks FIRST STOP     runs seeded stacks of three or four
    python -m tests.transformations NAME                  runs one of the lists in `CHOSEN`

Each transformation turns a function from parameters to a number into another such function, so
they compose in any order. It batches or differentiates some of the parameters, and shares the rest.
"""

import contextlib
import itertools
import sys
import time
import traceback
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType

import jaxdpm as jd

F, S = jd.functions, jd.sets
CENTERS = np.array([[1.0, 2], [3, 0.5], [2, 2]])
PARAMETERS = {"objective": np.array([0.3, -0.2]), "set": np.array([0.1, 0.4])}
PARAMETERS["network"] = np.array([0.2, -0.3])
STEPS = np.array([-0.1, 0.15])  # by which a batch's members differ
DIRECTION = np.array([0.7, -0.4])  # of a derivative


def _score(x):
    return jnp.sin(x[0]) + x[1] ** 2


def _network(p):
    return jd.networks.from_edges(3, [(0, 1), (1, 2)], jnp.exp(p["network"]))


def _nearest(p):
    """To the mean of the centres, in a halfspace that does not hold that mean."""
    point, normal = CENTERS.mean(0) + p["objective"], 1 + p["set"]
    return point - (normal @ point - p["set"][0]) / (normal @ normal) * normal


def halfspace(p):
    objective = F.SquaredDistance(CENTERS + p["objective"][None])
    return jd.Problem(objective, S.Halfspace(1 + p["set"], p["set"][0]), _network(p))


def polyhedron(p):
    first = np.array([1.0, 0])
    rows = jnp.outer(first, 1 + p["set"]) - np.outer(1 - first, [1, 1])
    bounds = first * p["set"][0] + 9 * (1 - first)
    objective = F.LeastSquares(np.eye(2), CENTERS + p["objective"][None])
    return jd.Problem(objective, S.Polyhedron(rows, bounds), _network(p))


def own_code(p):
    """The user's functions close over the parameters, and pass them to JAX's own subprograms."""

    def distance(x, center):
        shift = jax.nn.softplus(p["objective"]) - jax.nn.softplus(-p["objective"])
        return jnp.sum((x - center - shift) ** 2) / 2 + 0 * jnp.logaddexp(x, p["set"]).sum()

    def projection(v):
        normal = lax.cond(p["set"][0] > -1, lambda: 1 + p["set"], lambda: -p["set"])
        return v - jax.nn.relu(normal @ v - p["set"][0]) / (normal @ normal) * normal

    return jd.Problem(F.Smooth(distance, CENTERS), S.Custom(projection), _network(p), n=2)


def apart(p):
    """The chain's ends are kept apart in the first variable, so the network's weights matter."""
    ends = jnp.array([[-jnp.inf, -jnp.inf], [-jnp.inf, -jnp.inf], [0, -jnp.inf]])
    first = np.array([1.0, 0])[None]
    lower, upper = ends + first * (2 + p["set"][0]), -ends[::-1] + first * p["set"][1]
    objective = F.SquaredDistance(CENTERS + p["objective"][None])
    return jd.Problem(objective, S.Box(lower, upper), _network(p))


def _between(p):
    weights, ends = jnp.exp(p["network"]), jnp.stack([p["set"][1], 2 + p["set"][0]])
    return jnp.stack([weights @ ends / weights.sum(), CENTERS[:, 1].mean() + p["objective"][1]])


def budget(p):
    """The agents have points of their own, and a budget puts the middle one in the halfspace."""
    rows = np.array([0.0, 1, 0])[:, None, None] * (1 + p["set"])[None, None]
    objective = F.SquaredDistance(CENTERS.mean(0) + p["objective"])
    coupling = jd.coupling.Budget(rows, upper=p["set"][0])
    return jd.Problem(objective, None, _network(p), coupling=coupling)


# Each with the middle agent's point at the solution.
PROBLEMS = {halfspace: _nearest, polyhedron: _nearest, own_code: _nearest, apart: _between}
PROBLEMS[budget] = _nearest


class Layer(NamedTuple):
    name: str
    data: tuple[str, ...]  # the parameters that it batches or differentiates
    axis: str | None = None  # of the mesh, along which it splits its batch

    def batch(self, p):
        return {name: p[name][None] + STEPS[:, None] for name in self.data}

    def apply(self, f):
        def transformed(p):
            def of_own(own):
                return f(p | own)

            own = {name: p[name] for name in self.data}
            if self.name == "shard_map" and self.axis:
                return self._mapped(f, p, own)
            return getattr(self, self.name)(of_own, own)

        return jax.jit(f) if self.name == "jit" else transformed

    def checkpoint(self, f, own):
        return jax.checkpoint(f)(own)

    def grad(self, f, own):
        return sum(slope @ DIRECTION for slope in jax.grad(f)(own).values())

    def jvp(self, f, own):
        return jax.jvp(f, (own,), ({name: 0 * x + DIRECTION for name, x in own.items()},))[1]

    def scan(self, f, own):
        return _total(lax.scan(lambda _, one: (None, f(one)), None, self.batch(own))[1])

    def _split(self, batch):
        mesh = jax.sharding.get_abstract_mesh()
        place = jax.sharding.reshard if mesh.explicit_axes else lax.with_sharding_constraint
        return place(batch, jax.P(self.axis)) if self.axis else batch

    def vmap(self, f, own):
        return _total(jax.vmap(f)(self._split(self.batch(own))))

    shard_map = vmap  # without an axis of a mesh, as for the closed form

    def _mapped(self, f, p, own):
        def local(shared, rows):  # JAX cannot close over what lies on an explicit axis
            return f(shared | jax.tree.map(lambda x: x[0], rows))[None]

        specs = {"in_specs": (jax.P(), jax.P(self.axis)), "out_specs": jax.P(self.axis)}
        mapped = jax.shard_map(local, **specs, axis_names={self.axis})
        return _total(mapped(p, self._split(self.batch(own))))


def _total(values):
    return jnp.sum(values * np.array([1.0, 2.5]))


NAMES = ("jit", "vmap", "grad", "jvp", "scan", "checkpoint", "shard_map")


class Stack(NamedTuple):
    layers: list[Layer]  # the outermost first
    mesh: str  # "none", "auto" or "explicit"
    build: object = halfspace
    method: object = None
    way: str = "Implicit"  # or "Unrolled", or "warm" for a warm start on other data
    jit: bool = True  # round the whole stack

    def __str__(self):
        layers = " ".join(f"{layer.name}[{'+'.join(layer.data)}]" for layer in self.layers)
        method = type(self.method).__name__ if self.method else "default"
        return f"{layers}, mesh {self.mesh}, {self.build.__name__}, {method}, {self.way}"

    def placed(self):
        """Each `shard_map` takes an axis of the mesh, and so does the outermost `vmap`."""
        names = [layer.name for layer in self.layers]
        places = [i for i, name in enumerate(names) if name == "shard_map"]
        places += [names.index("vmap")] if "vmap" in names and self.mesh != "none" else []
        axes = dict(zip(places, "ab", strict=False))
        return [layer._replace(axis=axes.get(i)) for i, layer in enumerate(self.layers)]

    def context(self):
        if self.mesh == "none":
            return contextlib.nullcontext()
        axes = tuple(sorted(layer.axis for layer in self.placed() if layer.axis)) or ("a",)
        kind = AxisType.Auto if self.mesh == "auto" else AxisType.Explicit
        return jax.set_mesh(jax.make_mesh((2,) * len(axes), axes, (kind,) * len(axes)))

    def solved(self):
        def f(p):
            options = {"tol": 1e-9}
            if self.way == "Unrolled":
                options = {"tol": 0, "max_steps": 400, "adjoint": jd.Unrolled()}
            elif self.way == "warm":
                other = self.build({name: x / 2 for name, x in p.items()})
                options["state"] = jd.solve(other, self.method, tol=0, max_steps=5).state
            return _score(jd.solve(self.build(p), self.method, **options).x[1])

        return _stacked(self.placed(), f)

    def expected(self):
        return _stacked(self.layers, lambda p: _score(PROBLEMS.get(self.build, _nearest)(p)))(
            PARAMETERS
        )


def _stacked(layers, f):
    for layer in reversed(layers):
        f = layer.apply(f)
    return f


def _methods(build):
    """Returns those that solve the problem."""
    pooled = [jd.Centralized()] * (build is not apart)
    general = [jd.MultiplierDPM()] + [jd.PDM(), jd.NIDS()] * (build is not apart)
    return [None, *pooled, *general * (build is not budget)]


def pairs():
    """The pairs take turns with the problems and methods, so that each has its own code lowered."""
    turns = itertools.cycle([(build, method) for build in PROBLEMS for method in _methods(build)])
    for names, data in itertools.product(itertools.product(NAMES, NAMES), ("objective", "set")):
        meshes = ["none"] * ("shard_map" not in names)
        meshes += ["auto", "explicit"] * bool({"vmap", "shard_map"} & set(names))
        for mesh in meshes:
            yield Stack([Layer(name, (data,)) for name in names], mesh, *next(turns))


def draw(seed):
    random = np.random.default_rng(seed)
    while True:
        names = random.choice(NAMES, random.integers(3, 5)).tolist()
        derivatives = sum(name in ("grad", "jvp") for name in names)
        if 1 <= derivatives <= 2 and names.count("shard_map") <= 2:
            break
    subsets = [own for size in (1, 2, 3) for own in itertools.combinations(PARAMETERS, size)]
    layers = [Layer(name, subsets[random.integers(len(subsets))]) for name in names]
    mesh = random.choice(["auto", "explicit"] + ["none"] * ("shard_map" not in names))
    build = list(PROBLEMS)[seed % len(PROBLEMS)]
    methods = [None, *_methods(build)]
    ways = ["Implicit", "Implicit", "warm"] + ["Unrolled"] * (build in (halfspace, own_code))
    method = methods[random.integers(len(methods))]
    return Stack(layers, str(mesh), build, method, str(random.choice(ways)))


def split_agents(p):
    """With the agents' data on an explicit axis."""
    centers = jnp.tile(CENTERS + p["objective"][None], (2, 1))
    objective = F.SquaredDistance(jax.sharding.reshard(centers, jax.P("a")))
    return jd.Problem(objective, S.Halfspace(1 + p["set"], p["set"][0]))


def _layers(text):
    """Such as "grad:set vmap:set+network"."""
    words = (word.split(":") for word in text.split())
    return [Layer(name, tuple(data.split("+"))) for name, data in words]


CHOSEN = {
    # Each device has its own data, and all share a weight that the user's code closes over.
    "shared_weights": [Stack(_layers("grad:set shard_map:objective"), "auto", own_code, jd.PDM())],
    "split_agents": [Stack(_layers("grad:objective+set"), "explicit", split_agents)],
    # Each of these meets a limit of JAX's that the solver has to work round.
    "corners": [
        Stack(_layers("grad:objective grad:objective"), "none"),
        Stack(_layers("grad:set vmap:set"), "none", own_code, jd.PDM()),
        Stack(_layers("vmap:set jit:set grad:objective"), "explicit", halfspace, jd.PDM()),
        Stack(_layers("grad:set grad:set shard_map:set vmap:set"), "explicit", halfspace, jd.PDM()),
        Stack(_layers("grad:set shard_map:set"), "explicit", halfspace, jd.PDM(), jit=False),
    ],
}


def lower(stack):
    with stack.context():
        jax.jit(stack.solved()).lower(PARAMETERS)


def check(stack):
    with stack.context():
        function = jax.jit(stack.solved()) if stack.jit else stack.solved()
        found = function(jax.tree.map(jnp.asarray, PARAMETERS))
    np.testing.assert_allclose(found, stack.expected(), rtol=1e-5, atol=1e-6)


def main(kind, *numbers):
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_disable_most_optimizations", True)
    warnings.simplefilter("error")
    numbers = list(map(int, numbers))
    if kind == "pairs":
        part, parts = numbers or (0, 1)
        action, stacks = lower, list(pairs())[part::parts]
    else:
        action, stacks = check, CHOSEN.get(kind) or list(map(draw, range(*numbers)))
    failures = 0
    for stack in stacks:
        began, verdict = time.perf_counter(), "ok"
        try:
            action(stack)
        except Exception:
            failures, verdict = failures + 1, f"FAILED\n{traceback.format_exc()}"
        print(f"{stack}: {time.perf_counter() - began:.0f} s, {verdict}", flush=True)
    print(f"{len(stacks) - failures} passed, {failures} failed")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
