"""Composes random programs from the back end's primitives, and holds them to XLA.

`python -m tests.fuzzer FIRST END` checks the programs with those seeds.
"""
