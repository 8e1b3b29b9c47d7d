"""This is the one reader of data files, for the command and for configs."""

from jaxdpm._app.tables.reading import Dialect, read_table
from jaxdpm._app.tables.table import Table

__all__ = ["Dialect", "Table", "read_table"]
