"""A seeded sample of `bench.planted`, with every form, both precisions and both derivatives."""

import pytest

from bench.planted import plant, run, study


@pytest.mark.parametrize(
    ("structure", "precision", "mode"),
    [
        pytest.param("pooled-exponential", "float32", "reverse", marks=pytest.mark.slow),
        pytest.param("consensus-power", "float64", "forward", marks=pytest.mark.slow),
        pytest.param("private-budget-qp", "float64", "reverse", marks=pytest.mark.slow),
        pytest.param("consensus-outages", "float64", "none", marks=pytest.mark.slow),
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("instance", "mode", "converges"),
    [
        (("budget-qp", "float32", "offset+huge-cost", 3000125), "none", False),
        (("budget-centralized", "float32", "offset+huge-cost", 3000086), "none", False),
        (("budget-lp", "float64", "zero-multipliers+masks", 11000387), "none", True),
        (("shared-lp", "float32", "offset+masks", 12000190), "none", False),
        (("consensus-median", "float64", "none", 4000001), "none", True),
        (("consensus-median", "float32", "tiny-data+tiny-objective", 4000241), "reverse", True),
        (("pooled-simplex", "float32", "tiny-data+tiny-objective", 4000304), "forward", False),
        (("budget-fit", "float64", "zero-x+huge-data", 13000051), "none", True),
        (("pooled-lasso", "float32", "offset+ill-conditioned", 13000112), "none", True),
        (("pooled-lasso", "float32", "nearly-singular", 13000078), "none", False),
        (("consensus-median", "float64", "offset+ill-conditioned", 13000058), "none", False),
        (("consensus-median", "float32", "offset+ill-conditioned", 13000123), "reverse", False),
        (("consensus-median", "float64", "nearly-singular", 18000066), "forward", False),
        (("consensus-drop", "float64", "offset+masks", 13000095), "none", True),
        (("pooled-ball", "float32", "masks+huge-data", 14000365), "reverse", False),
        (("consensus-pair", "float32", "far-bounds+masks", 15000051), "none", False),
        (("consensus-lasso", "float32", "offset+ill-conditioned", 16000361), "none", False),
        (("consensus-psd", "float64", "units+huge-objective", 16000011), "reverse", True),
        (("consensus-wide", "float32", "offset+huge-cost", 26000128), "none", False),
        (
            ("pooled-positive", "float32", "huge-objective+nearly-singular", 28000039),
            "reverse",
            True,
        ),
        (("shared-qp", "float32", "offset+units", 19000020), "none", True),
        (("shared-fit", "float32", "offset", 12000056), "forward", True),
        (("shared-fit", "float64", "none", 0), "none", True),
    ],
)
def test_hard_draws(instance, mode, converges):
    result = run(plant(*instance), mode)
    assert not result.wrong
    assert "no derivative" not in result.findings
    assert result.converged or not converges
