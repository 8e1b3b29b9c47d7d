import pytest


def quick_only(cases, *quick):
    """The cases, all marked slow but those whose names are given."""
    return [
        pytest.param(case, marks=[pytest.mark.slow] * (getattr(case, "name", case) not in quick))
        for case in cases
    ]
