"""A seeded sample of `bench.planted`, with every form, both precisions and both derivatives."""

import pytest

from bench.planted import study


@pytest.mark.parametrize(
    ("structure", "precision", "mode"),
    [
        ("pooled-qp", "float32", "forward"),
        ("consensus-lasso", "float64", "reverse"),
        ("budget-qp", "float32", "reverse"),
        ("shared-lp", "float64", "forward"),
    ],
)
def test_nothing_is_wrong_and_nearly_all_converge(structure, precision, mode):
    results = list(study(40, [structure], seed=7, precisions=[precision], derivatives=mode))
    assert [result for result in results if result.wrong] == []
    assert not any("no derivative" in result.findings for result in results)
    assert sum(result.converged for result in results) >= 38
