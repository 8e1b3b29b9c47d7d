"""This package is `solve`: the one loop, its stopping test, its history and its derivatives."""
