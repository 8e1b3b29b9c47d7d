"""Parametrized models of the kinds that people write, each with a unique solution.

A function takes a generator and returns the model, whose parameters have values. The first of its
variables is the one that the tests compare.
"""

import warnings

import cvxpy as cp
import numpy as np

MODELS = {}


def model(make):
    MODELS[make.__name__] = make
    return make


def built(name, seed=0):
    """Returns the model, its parameters and the variable named x."""
    problem = MODELS[name](np.random.default_rng(seed))
    return problem, problem.parameters(), problem.var_dict["x"]


def given(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def variable(*shape, **attributes):
    return cp.Variable(shape, name="x", **attributes)


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def most(gain, *constraints):
    return cp.Problem(cp.Maximize(gain), list(constraints))


def covariance(random, n):
    factors = random.normal(size=(n, 2 * n))
    return factors @ factors.T / (2 * n)


def by_clarabel(problem, x, values, **options):
    """Returns x at these values of the model's parameters, which keep their own."""
    before = [parameter.value for parameter in problem.parameters()]
    for parameter, value in zip(problem.parameters(), values, strict=True):
        parameter.value = np.asarray(value, float)
    names = "tol_gap_abs", "tol_gap_rel", "tol_feas"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it may get only near so tight a tolerance
        try:
            problem.solve(cp.CLARABEL, warm_start=False, **dict.fromkeys(names, 1e-12), **options)
        except cp.SolverError:
            problem.solve(cp.CLARABEL, warm_start=False, **dict.fromkeys(names, 1e-10), **options)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    for parameter, value in zip(problem.parameters(), before, strict=True):
        parameter.value = value
    return x.value.toarray() if x.attributes["diag"] else x.value


def directions(parameters, seed=1):
    """Returns a change of each parameter that keeps its attributes, for a short enough step."""
    random, found = np.random.default_rng(seed), []
    for parameter in parameters:
        change = random.normal(size=parameter.shape) * np.abs(parameter.value).mean()
        if parameter.is_nonneg():
            change = random.normal(size=parameter.shape) * parameter.value
        found.append((change + change.T) / 2 if parameter.attributes["PSD"] else change)
    return found


def slope_by_clarabel(problem, x, values, changes, step=1e-3, **options):
    """Takes central differences."""
    ends = [
        by_clarabel(
            problem, x, [v + side * d for v, d in zip(values, changes, strict=True)], **options
        )
        for side in (step, -step)
    ]
    return (ends[0] - ends[1]) / (2 * step)


# Fits


@model
def nonnegative_least_squares(random):
    x, a, b = variable(4), given(random.normal(size=(7, 4))), given(random.normal(size=7))
    return least(cp.sum_squares(a @ x - b), x >= 0)


@model
def least_absolute_deviations(random):
    x, a, b = variable(3), given(random.normal(size=(8, 3))), given(random.normal(size=8))
    return least(0.5 * cp.pnorm(a @ x - b, 1), x >= -0.2)


@model
def elastic_net(random):
    x, a, b = variable(8), random.normal(size=(12, 8)), given(random.normal(size=12))
    lasso, ridge = given(1.5, nonneg=True), given(0.3, nonneg=True)
    return least(cp.norm(a @ x - b) ** 2 / 2 + lasso * cp.norm1(x) + ridge * cp.sum_squares(x))


@model
def huber_regression(random):
    x, a = variable(3), given(random.normal(size=(15, 3)))
    return least(cp.sum(cp.huber(a @ x - given(random.standard_t(2, 15)), 0.7)))


@model
def quantile_regression(random):
    x, a = variable(3), random.normal(size=(15, 3))
    r = given(random.normal(size=15)) - a @ x
    return least(cp.sum(cp.maximum(0.3 * r, -0.7 * r)))


@model
def chebyshev_fit(random):
    x, a = variable(3), np.vander(np.linspace(-1, 1, 12), 3)
    return least(cp.norm(a @ x - given(random.normal(size=12)), "inf"))


@model
def logistic_regression(random):
    x, intercept, labels = variable(3), cp.Variable(), random.integers(2, size=20)
    scores = given(random.normal(size=(20, 3))) @ x + intercept
    likelihood = cp.sum(cp.multiply(labels, scores) - cp.logistic(scores)) / 20
    return most(likelihood - given(0.02, nonneg=True) * cp.norm1(x) - 0.05 * cp.sum_squares(x))


@model
def poisson_regression(random):
    x, a = variable(3), random.normal(size=(12, 3)) / 2
    exposures, counts = given(random.normal(size=12) / 3), given(1.0 + random.poisson(2, 12))
    return least(cp.sum(cp.exp(a @ x + exposures)) - counts @ (a @ x))


@model
def support_vector_machine(random):
    x, offset, labels = variable(3), cp.Variable(), np.resize([1, -1], 14)
    points = given(random.normal(size=(14, 3)) + labels[:, None] / 2)
    losses = cp.pos(1 - cp.multiply(labels, points @ x - offset))
    return least(cp.sum(losses) + cp.sum_squares(x))


@model
def softmax_regression(random):
    x, classes = variable(2, 3), np.eye(3)[random.integers(3, size=8)]
    scores = given(random.normal(size=(8, 2))) @ x
    losses = cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(classes, scores), axis=1)
    return least(cp.sum(losses) + 0.5 * cp.sum_squares(x))


@model
def group_lasso(random):
    x, a, b = variable(4, 3), random.normal(size=(6, 4)), given(random.normal(size=(6, 3)))
    return least(cp.sum_squares(a @ x - b) + given(4.0, nonneg=True) * cp.mixed_norm(x, 2, 1))


@model
def isotonic_regression(random):
    x = variable(10)
    return least(
        cp.sum_squares(x - given(np.arange(10) / 3 + random.normal(size=10))), cp.diff(x) >= 0
    )


@model
def trend_filter(random):
    x, weight = variable(15), given(0.8, nonneg=True)
    signal = given(np.abs(np.arange(15) - 6) / 2 + random.normal(size=15) / 2)
    return least(cp.sum_squares(x - signal) / 2 + weight * cp.norm1(cp.diff(x, 2)))


@model
def image_denoising(random):
    x = variable(4, 4)
    return least(cp.sum_squares(x - given(random.normal(size=(4, 4)))) + 0.4 * cp.tv(x))


@model
def power_norm_fit(random):
    x, a = variable(3), random.normal(size=(6, 3))
    return least(cp.sum(cp.power(cp.abs(a @ x - given(random.normal(size=6))), 1.6, approx=False)))


# Activations


@model
def relu(random):
    x = variable(6, nonneg=True)
    return least(cp.sum_squares(x - given(random.normal(size=6))))


@model
def sigmoid(random):
    x = variable(5)
    return most(given(random.normal(size=5)) @ x + cp.sum(cp.entr(x) + cp.entr(1 - x)))


@model
def softmax(random):
    x = variable(5)
    return least(-given(random.normal(size=5)) @ x - cp.sum(cp.entr(x)), cp.sum(x) == 1)


@model
def capped_sparsemax(random):
    x, cap = variable(6), given(np.full(6, 0.4))
    return least(cp.sum_squares(x - given(random.normal(size=6))), cp.sum(x) == 1, x >= 0, x <= cap)


# Finance


@model
def markowitz(random):
    x, risk = variable(8), given(covariance(random, 8), PSD=True)
    return most(
        given(random.normal(size=8) / 2) @ x - cp.quad_form(x, risk), cp.sum(x) == 1, x >= 0
    )


@model
def portfolio_with_a_risk_limit(random):
    x, held, root = variable(8), given(np.full(8, 1 / 8)), random.normal(size=(10, 8))
    gain = given(random.normal(size=8)) @ x - 0.2 * cp.norm1(x - held)
    return most(gain, cp.sum(x) == 1, cp.norm(root @ x) <= given(1.5), cp.norm1(x) <= 1.6)


@model
def conditional_value_at_risk(random):
    x, level = variable(4, nonneg=True), cp.Variable()
    losses = given(random.normal(size=(20, 4))) @ x
    return least(level + cp.sum(cp.pos(losses - level)) / 4.5, cp.sum(x) == 1)


@model
def kelly_bets(random):
    x, odds = variable(4, nonneg=True), given(random.uniform(0.1, 1, (6, 4)) + 4 * np.eye(6, 4))
    return most(random.dirichlet(np.ones(6)) @ cp.log(odds @ x), cp.sum(x) == 1)


@model
def risk_parity(random):
    x, budgets = variable(5), given(random.uniform(1, 2, 5), nonneg=True)
    return least(cp.quad_form(x, covariance(random, 5)) / 2 - budgets @ cp.log(x))


# Control and allocation


@model
def predictive_control(random):
    states, x = cp.Variable((3, 7)), variable(2, 6)
    a, b = np.eye(3) + 0.2 * random.normal(size=(3, 3)), random.normal(size=(3, 2))
    weights, target = covariance(random, 3), given(random.normal(size=3))
    cost, constraints = 0, [states[:, 0] == given(3 * random.normal(size=3))]
    for t in range(6):
        cost += cp.quad_form(states[:, t + 1] - target, weights) + cp.sum_squares(x[:, t]) / 5
        constraints.append(states[:, t + 1] == a @ states[:, t] + b @ x[:, t])
        constraints.append(cp.norm(x[:, t], "inf") <= 0.5)
    return least(cost, *constraints)


@model
def bounded_thrust(random):
    x, goal = variable(5, 2), given(3 * random.normal(size=2))
    positions = cp.cumsum(cp.cumsum(x, axis=0), axis=0) / 4
    cost = cp.sum_squares(positions - cp.vstack([goal] * 5)) + 0.1 * cp.sum_squares(x)
    return least(cost, cp.norm(x, 2, axis=1) <= given(0.8))


@model
def battery(random):
    x, prices = variable(8, bounds=[-1, 1]), given(random.uniform(1, 3, 8), nonneg=True)
    demand, stored = random.uniform(0.2, 1.5, 8), cp.cumsum(x)
    cost = prices @ cp.pos(demand + x) + 2 * cp.max(demand + x) + 0.3 * cp.sum_squares(x)
    return least(cost, stored >= 0, stored <= given(1.5))


@model
def water_filling(random):
    x, floors = variable(6, nonneg=True), given(random.uniform(0.2, 1.5, 6))
    return most(cp.sum(cp.log(floors + x)), cp.sum(x) == given(1.0))


@model
def cobb_douglas(random):
    x = variable(3)
    return most(cp.geo_mean(x, [1, 2, 5]), given(random.uniform(1, 3, 3)) @ x <= given(4.0))


@model
def transport(random):
    x, supply = variable(3, 4, nonneg=True), given(random.uniform(2, 3, 3))
    cost = cp.sum(cp.multiply(given(random.uniform(1, 5, (3, 4))), x))
    return least(
        cost, cp.sum(x, axis=1) <= supply, cp.sum(x, axis=0) == given(random.uniform(1, 2, 4))
    )


@model
def nearest_distribution(random):
    x, prior = variable(6), random.dirichlet(np.full(6, 5))
    return least(cp.sum(cp.kl_div(x, prior)), cp.sum(x) == 1, np.arange(6) @ x == given(3.4))


# Geometry and matrices


@model
def facility_location(random):
    x, sites = variable(2), given(random.normal(size=(7, 2)))
    return least(
        sum(w * cp.norm(x - site) for w, site in zip(1 + random.random(7), sites, strict=True))
    )


@model
def robust_linear_program(random):
    x, sides = variable(3), given(random.uniform(1, 2, 5))
    rows = [a @ x + 0.6 * cp.norm(cp.multiply(1 + a**2, x)) for a in random.normal(size=(5, 3))]
    return least(given(random.normal(size=3)) @ x, *(row <= sides[i] for i, row in enumerate(rows)))


@model
def nearest_correlation(random):
    x = variable(4, 4, PSD=True)
    return least(cp.sum_squares(x - given(random.normal(size=(4, 4)))), cp.diag(x) == 1)


@model
def graphical_lasso(random):
    x, sample = variable(4, 4, symmetric=True), given(covariance(random, 4), PSD=True)
    return least(
        -cp.log_det(x) + cp.trace(sample @ x) + given(0.1, nonneg=True) * cp.sum(cp.abs(x))
    )


@model
def matrix_completion(random):
    x, seen = variable(3, 4), 0.2 + (random.random((3, 4)) < 0.7)
    errors = cp.multiply(seen, x - given(random.normal(size=(3, 4))))
    return least(cp.sum_squares(errors) + given(1.5, nonneg=True) * cp.normNuc(x))


@model
def largest_eigenvalue(random):
    x, base = variable(2), given(covariance(random, 3), PSD=True)
    matrix = base + x[0] * covariance(random, 3) - x[1] * covariance(random, 3)
    return least(cp.lambda_max(matrix) + cp.sum_squares(x))
