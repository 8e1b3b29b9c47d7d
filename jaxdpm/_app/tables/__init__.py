"""The one reader of data files, for the command and for configs."""

from jaxdpm._app.tables.table import Dialect, Table, read_table

__all__ = ["Dialect", "Table", "read_table"]
