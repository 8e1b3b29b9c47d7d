"""What to say after a name that is not known."""

import difflib
from collections.abc import Iterable
from typing import Any


def suggestion(name: Any, known: Iterable[str]) -> str:
    known = list(known)
    close = difflib.get_close_matches(str(name), known, 1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known) or 'none'}"
