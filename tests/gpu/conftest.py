import jax
import pytest

from tests.helpers.cards import has_card, on_path
from tests.helpers.guards import optimized


def pytest_terminal_summary(terminalreporter):
    where = jax.devices()[0].device_kind if has_card() else "the emulation, since JAX finds no card"
    terminalreporter.write_line(f"JAX {jax.__version__} ran the GPU's tests on {where}.")


@pytest.fixture(params=["resident", "wide"])
def path(request):
    """Chooses the path. A test of the resident one fails unless it launches a kernel."""
    with optimized(has_card()), on_path(request.param) as launches:
        yield request.param
        assert launches is None or launches, "no kernel was launched"
