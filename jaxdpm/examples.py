"""The test problems of section 7, on the cycle. The paper starts each from `x0=5.0`."""

import numpy as np

from jaxdpm._problem.problem import Problem
from jaxdpm.channels import Bias
from jaxdpm.functions import Distance
from jaxdpm.networks._build import count
from jaxdpm.sets import Halfspace

__all__ = ["example1", "example2", "example3", "example4"]


def _indices(m: int, n: int, even: bool = False) -> tuple[np.ndarray, np.ndarray]:
    m, n = count("m", m), count("n", n)
    if even and (m % 2 or n % 2 or m <= n):
        raise ValueError(f"this example needs even m and n with m > n, not m={m}, n={n}")
    return np.arange(1.0, m + 1)[:, None], np.arange(1.0, n + 1)


def example1(m: int = 20, n: int = 10) -> Problem:
    """Linear inequalities that have a solution, one for each agent.

    a_i . x <= Σ_j a_ij, for i and j from 1. Up to its sign, which flips at j = n / 2, a_ij is
    0.2 i j for odd i, and -0.2 (i - 1)(n + 1 - j) for even i.
    """
    i, j = _indices(m, n, even=True)
    a = 0.2 * np.where(j <= n / 2, -1, 1) * np.where(i % 2, i * j, -(i - 1) * (n + 1 - j))
    return Problem(constraint=Halfspace(a, a.sum(1)))


def example2(m: int = 20, n: int = 10) -> Problem:
    """Linear inequalities of which the first n contradict one another.

    a_i . x <= Σ_j a_ij - 5 for i <= n, and + 5 for the rest, with a_ij = 2 sin(i / j) cos(i j).
    Row n is instead minus the sum of those before it.
    """
    i, j = _indices(m, n, even=True)
    a = 2 * np.sin(i / j) * np.cos(i * j)
    a[n - 1] = -a[: n - 1].sum(0)
    return Problem(constraint=Halfspace(a, a.sum(1) + np.where(i[:, 0] <= n, -5, 5)))


def example3(m: int = 20, n: int = 10) -> Problem:
    """The Fermat-Weber problem: the point with the least total distance to m anchors.

    Anchor i has the coordinates 5 sin(i / j) cos(i j), for i and j from 1.
    """
    i, j = _indices(m, n)
    return Problem(Distance(5 * np.sin(i / j) * np.cos(i * j)))


def example4(m: int = 20, n: int = 10, amplitude: float = 0.5) -> tuple[Problem, Bias]:
    """Example 3, and the channel that adds amplitude sin(i) sin(j) to its messages.

    The text gives an amplitude of 0.5; Table 7 is that of 0.05.
    """
    i, j = _indices(m, n)
    return example3(m, n), Bias(amplitude * np.sin(i) * np.sin(j))
