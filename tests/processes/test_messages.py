"""Holds every transfer in each method's planned program to the table in docs/processes.md."""

import collections
import functools
import re

import jax
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._jax.equations import callers
from jaxdpm._processes.staging import Exchange, Segment
from tests.helpers import ROOT
from tests.processes.threads import as_processes, gradient_programs, programs_of

F, S, C = jd.functions, jd.sets, jd.coupling
# No two sizes are alike, so that each transfer has one reading. One edge joins each two processes.
SIZES = {"m": 11, "E": 10, "n": 9, "p": 7, "k": 6}
COUNTS, SINGLE = (4, 3, 4), 4
COUPLINGS = {
    "budget": C.Budget(np.ones((7, 9)), upper=1.0),
    "shared": C.Shared([[*"abcdef", None, None, None]] * 11),
    "edge cost": C.EdgeCost(F.L1(1.0)),
}
SMOOTH, SETS_ALONE = ("GradientTracking", "PushPull", "Choco"), ("GPM", "SequentialProjection")

pytestmark = pytest.mark.filterwarnings("ignore:.* outside its convergence theory")


def _sizes(cell):
    formulas = re.sub(r"(\d)(\w)", r"\1 * \2", cell).replace("²", "**2").split(",")
    return {eval(formula, dict(SIZES)) for formula in formulas if formula.strip()}


def _listed():
    text = (ROOT / "docs/processes.md").read_text(encoding="utf-8")
    table = re.search(r"^\| Method .*\n.*\n((?:\|.*\n)+)", text, re.M)[1]
    for line in table.splitlines():
        who, *cells = line.split("|")[1:-1]
        coupling = next((name for name in COUPLINGS if name in who), None)
        for name in re.findall(r"`(\w+)`", who):
            for protocol in re.findall(r'"(\w+)"', who) or [None]:
                yield (name, protocol, coupling), list(map(_sizes, cells))


LISTED = dict(_listed())


def _agents(seed, rows):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(rows, 9)), random.normal(size=rows)
    return {
        "sets": jd.Agent(None, S.Ball(a[0], 9.0)),
        "smooth": jd.Agent(F.LeastSquares(a, b)),
        "all": jd.Agent(F.Huber(a, b) + F.L1(1.0), S.Box(-1, 1)),
        "distance": jd.Agent(F.Distance(a[0])),
        "costs": jd.Agent(F.Linear(a[0]), S.Box(-1, 1)),
    }


@functools.cache
def _problem(terms, coupling, others_rows=13):
    def own(me):
        agent = _agents(me, others_rows if me else 12)[terms]
        network = jd.networks.chain(SIZES["m"])
        return jd.Problem.from_local_agents([agent] * COUNTS[me], network, COUPLINGS.get(coupling))

    return as_processes(own)[0]


def _sent(programs):
    """Returns the sizes as the table has them. In a step, they are added up."""
    step, others = collections.Counter(), {True: set(), False: set()}
    stages = (stage for program in programs for stage in program.staged.all_stages())
    exchanges = (stage for stage in stages if isinstance(stage, Exchange))
    for transfer in (transfer for exchange in exchanges for transfer in exchange.transfers):
        to_all = transfer.target.is_shared
        sizes = {pair: transfer.places(*pair).size for pair in ((1, 2), (2, 1))}
        if to_all:
            sizes = {"all": transfer.output.aval.size}
        sizes = {key: size for key, size in sizes.items() if size > SINGLE}
        if any("Stepper.step" in place for place in callers(transfer.origin)):
            step.update(sizes)
        else:
            others[to_all].update(sizes.values())
    over_an_edge = max(step[1, 2], step[2, 1])
    return [{over_an_edge} - {0}, {step["all"]} - {0}, others[False], others[True]]


def test_the_table_has_every_method():
    methods = (getattr(jd, name) for name in jd.__all__)
    names = {x.__name__ for x in methods if isinstance(x, type) and issubclass(x, jd.extend.Method)}
    assert {name for name, _, _ in LISTED} == names - {"Centralized"}


@pytest.mark.slow
@pytest.mark.parametrize("row", LISTED, ids=lambda row: " ".join(filter(None, row)))
def test_a_method_sends_what_the_manual_lists(row):
    name, protocol, coupling = row
    terms = "smooth" if name in SMOOTH else "sets" if name in SETS_ALONE else "all"
    method = getattr(jd, name)(**({"protocol": protocol} if protocol else {}))
    assert _sent(programs_of(lambda: jd.solve(_problem(terms, coupling), method))) == LISTED[row]


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [
        ("AdaptiveDPM", None, None),
        ("NIDS", None, None),
        ("AdaptiveDPM", None, "budget"),
        pytest.param(("DPM", None, None), marks=pytest.mark.thorough),
        pytest.param(("AdaptiveDPM", None, "shared"), marks=pytest.mark.thorough),
        pytest.param(("AdaptiveDPM", None, "edge cost"), marks=pytest.mark.thorough),
    ],
)
def test_a_derivative_sends_nothing_else(row):
    programs = gradient_programs(_problem("all", row[2]), getattr(jd, row[0])())
    assert len(programs) == 2
    assert _sent(programs) == LISTED[row]


@pytest.mark.slow
@pytest.mark.parametrize("terms", ["distance", pytest.param("costs", marks=pytest.mark.thorough)])
def test_a_refit_is_charged_for_the_vectors_that_it_sums(terms):
    programs = programs_of(lambda: jd.solve(_problem(terms, None), tol=0))
    stages = (stage for program in programs for stage in program.staged.all_stages())
    transfers = (x for stage in stages if isinstance(stage, Exchange) for x in stage.transfers)
    of_refit = (x for x in transfers if any("DPM.adapt " in at for at in callers(x.origin)))
    sent = sum(size for x in of_refit if (size := x.output.aval.size) > SINGLE)
    problem = jd.Problem.from_agents([_agents(0, 12)[terms]] * SIZES["m"])
    first_fit = jd.solve(problem, tol=0, max_steps=0).work["bits_sent"]
    scalars = 10 if terms == "distance" else 20
    assert first_fit == 2 * (SIZES["m"] - 1) * 64 * (sent + scalars)


def _largest_array(programs):
    """Returns the most entries of any array that the first process reads or computes."""

    def variables(program):
        yield from (value.variable for value in program.inputs)
        for stage in program.staged.all_stages():
            for step in stage.operations if isinstance(stage, Segment) else ():
                yield from step.outputs

    return max(
        variable.aval.size
        for program in programs
        for variable in variables(program)
        if program.readers[variable] & 1
    )


@pytest.mark.slow
def test_a_process_has_no_array_for_anothers_rows():
    problem = _problem("all", None, others_rows=10_000)
    assert max(map(np.size, jax.tree.leaves(problem))) == 4 * 12 * 9
    assert _largest_array(gradient_programs(problem, jd.AdaptiveDPM())) < 10_000
