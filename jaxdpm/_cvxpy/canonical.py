"""Has CVXPY bring a model to its conic form. That form is undocumented, and read only here.

    minimize  x . Px / 2 + c . x + d   with   Ax + b in a product of cones

The rows come in the order of `Cones`. A second-order cone has its height first, and a semidefinite
one its upper triangle by columns, with √2 times the entries off the diagonal.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import SvecPSD
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from jaxdpm._cvxpy.maps import AffineMap, Entries


class Cones(NamedTuple):
    zero: int  # rows
    nonnegative: int  # rows
    second_order: Sequence[int]  # the rows of each
    semidefinite: Sequence[int]  # the order of each
    exponential: int  # cones
    power: Sequence[float]  # the alpha of each

    @classmethod
    def of(cls, dims: Any) -> "Cones":
        return cls(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d)


class Conic(NamedTuple):
    hessian: AffineMap  # its matrix is P
    costs: AffineMap  # its offset is c, and then d
    rows: AffineMap
    cones: Cones


class Interface(ConicSolver):
    """Tells CVXPY which conic form to make, and hands it the answers."""

    SUPPORTED_CONSTRAINTS: ClassVar[list[Any]] = [  # type: ignore[misc]
        *ConicSolver.SUPPORTED_CONSTRAINTS,
        *(cp.SOC, SvecPSD, cp.ExpCone, cp.PowCone3D),
    ]
    EXP_CONE_ORDER: Any = [0, 1, 2]  # noqa: RUF012
    PSD_TRIANGLE_KIND: Any = TriangleKind.UPPER
    PSD_SQRT2_SCALING: Any = True

    def name(self) -> str:
        return "JAXDPM"

    def import_solver(self) -> None:
        """It has been imported."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return "@misc{jaxdpm, title = {jaxdpm: decentralized convex optimization in JAX}}"

    def solve_via_data(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError

    @staticmethod
    def conic(data: dict[str, Any]) -> Conic:
        """Reads what `solve_via_data` is given, in which the rows are b - Ax."""
        n = len(data["c"])
        hessian = AffineMap.constant(data.get("P", sp.coo_array((n, n))), np.zeros(n))
        costs = AffineMap.constant(sp.coo_array((n + 1, n)), np.append(data["c"], 0))
        rows = AffineMap.constant(-data["A"], data["b"])
        return Conic(hessian, costs, rows, Cones.of(data["dims"]))

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Solution:
        duals: dict[Any, Any] = {}
        if solution["duals"] is not None:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            read = utilities.extract_dual_value
            duals = utilities.get_dual_values(solution["duals"], read, constraints)
        status, about = solution["status"], solution["about"]
        if status not in cp.settings.SOLUTION_PRESENT:
            return failure_solution(status, about, duals)
        value = solution["value"] + inverse_data[cp.settings.OFFSET]
        return Solution(status, value, {inverse_data[self.VAR_ID]: solution["x"]}, duals, about)


class _WithTensors(Interface):
    REQUIRES_PARAM_TENSORS = True  # even for a model without parameters


def has_arguments(node: Any) -> bool:
    return isinstance(node, Atom | cp.Constraint)


def is_linear_in_arguments(node: Any) -> bool:
    """CVXPY writes a cumulative sum with variables and constraints of its own."""
    return isinstance(node, AffAtom) and not isinstance(node, cp.cumsum)


def in_logarithms(model: cp.Problem) -> tuple[cp.Problem, dict[int, Any]]:
    """Returns a geometric program's convex form, and the logarithm of each leaf by its id."""
    reduction = cp.reductions.Dgp2Dcp()
    convex = reduction.apply(model)[0]
    leaves = {leaf.id: leaf for leaf in (*convex.variables(), *convex.parameters())}
    pairs = (reduction.var_id_map | reduction.param_id_map).items()
    return convex, {old: leaves[new] for old, (new,) in pairs if new in leaves}


def is_fixed(expression: cp.Expression) -> bool:
    return not (expression.variables() or expression.parameters())


def constant_value(expression: cp.Expression) -> np.ndarray:
    value: Any = expression.value
    return np.asarray(value.toarray() if sp.issparse(value) else value)


def _flat(expression: cp.Expression) -> cp.Expression:
    return cp.reshape(expression, (expression.size,), order="C")


def _entries(tensor: Any, rows: int) -> Entries:
    """A tensor has a row for each entry of a matrix, column by column."""
    found = sp.coo_array(tensor)
    columns, own_rows = np.divmod(found.row, rows)
    return Entries(own_rows, columns, found.col, found.data)


def _in_full(entries: Entries, reads: Any) -> Entries:
    """Returns them for the parameters as they are given. CVXPY keeps half of a symmetric one."""
    numbers = np.arange(len(entries.places))
    each = sp.csr_array(
        (entries.factors, (numbers, entries.places)), (len(numbers), reads.shape[0])
    )
    full = (each @ reads).tocoo()
    return Entries(entries.rows[full.row], entries.columns[full.row], full.col, full.data)


def conic_form(
    model: cp.Problem,
    parameters: Sequence[cp.Parameter],
    expressions: Sequence[cp.Expression],
    **options: Any,
) -> tuple[Conic, list[AffineMap]]:
    """Returns also each of the affine `expressions`, row by row, as a map of the same x.

    They are put to CVXPY as one more constraint, whose rows are then taken out again. The
    parameters go with them, which shows where CVXPY has put each of their entries.
    """
    varying = [e for e in expressions if not is_fixed(e)]
    probe = cp.NonNeg(cp.hstack([_flat(e) for e in (*parameters, *varying)]))
    whole = cp.Problem(model.objective, [*model.constraints, probe])
    data, chain, _ = whole.get_problem_data(_WithTensors(), enforce_dpp=True, **options)
    program, cones = data["param_prob"], Cones.of(data["dims"])
    number = chain.compose_constr_id_map().get(probe.id, probe.id)
    sizes = [constraint.size for constraint in program.constraints]
    start = sum(sizes[: [constraint.id for constraint in program.constraints].index(number)])
    n, k, width = program.x.size, sum(sizes), 1 + sum(p.size for p in parameters)

    entries = _entries(program.A, k)
    own = entries.where((entries.rows >= start) & (entries.rows < start + width - 1))
    places = np.append(own.places, program.A.shape[1] - 1)
    shares = 1 / np.bincount(places)[places]
    at = places, np.append(own.rows - start, width - 1)
    reads = sp.csr_array((shares, at), (program.A.shape[1], width))

    def as_map(entries: Entries, rows: int) -> AffineMap:
        return AffineMap.of(_in_full(entries, reads), (rows, n), width)

    rows, costs = as_map(entries, k), _entries(program.q, n + 1)
    hessian = _entries(sp.coo_array((n * n, 1)) if program.P is None else program.P, n)
    conic = Conic(
        as_map(hessian, n),
        as_map(costs._replace(columns=costs.columns + n), n + 1),
        rows[np.r_[:start, start + probe.size : k]],
        cones._replace(nonnegative=cones.nonnegative - probe.size),
    )
    maps, start = [], start + width - 1
    for expression in expressions:
        if not is_fixed(expression):
            maps.append(rows[start : start + expression.size])
            start += expression.size
        else:
            zeros = sp.coo_array((expression.size, n))
            maps.append(AffineMap.constant(zeros, constant_value(expression), width))
    return conic, maps
