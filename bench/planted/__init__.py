"""Are statuses, answers and derivatives right? A study on problems with a planted solution.

The solution, the constraints that bind and their multipliers are chosen first, and the costs
follow from the KKT conditions. So no reference solver is needed, and a problem can be special in
the ways that real ones are and random ones are not.

A line of `python -m bench.planted --verbose` has all that rebuilds its instance:

    instance = plant("consensus-qp", "float32", "offset+units", seed=7)
    solution = jd.solve(instance.problem(), instance.method, **instance.options)
    errors = (solution.x - instance.x) / instance.unit

`run(instance, "reverse")` judges it as the study does. A test takes a seeded sample:

    assert not [result for result in study(8, ["pooled-qp"]) if result.wrong]
"""

from bench.planted.instances import Instance, plant
from bench.planted.runs import run, study
from bench.planted.structures import STRUCTURES
from bench.planted.twists import TWISTS
from bench.planted.verdicts import Result

__all__ = ["STRUCTURES", "TWISTS", "Instance", "Result", "plant", "run", "study"]
