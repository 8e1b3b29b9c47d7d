"""Pictures of results. Each draws on the axes that it is given, or on a new figure."""

from jaxdpm._plots.curves import convergence, paths
from jaxdpm._plots.maps import heatmap
from jaxdpm._plots.slices import slices

__all__ = ["convergence", "heatmap", "paths", "slices"]
