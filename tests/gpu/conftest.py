import pytest

from tests.helpers.cards import has_card, on_path
from tests.helpers.guards import optimized


@pytest.fixture(params=["resident", "wide"])
def path(request):
    """Chooses the path. A test of the resident one fails unless it launches a kernel."""
    with optimized(has_card()), on_path(request.param) as launches:
        yield request.param
        assert launches is None or launches, "no kernel was launched"
