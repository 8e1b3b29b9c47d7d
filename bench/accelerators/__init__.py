"""Compiles for accelerators without having one. Start it only through `make accelerators`."""

import importlib.util
import os

if importlib.util.find_spec("libtpu") and not os.environ.get("TPU_SKIP_MDS_QUERY"):
    raise SystemExit("libtpu would look for a cloud's metadata server: use `make accelerators`")
