"""Pallas kernels that keep runs on the chip for a block of steps.

`block` cuts the method's own step, as traced, down to what changes. `tpu` and `gpu` launch it.
"""
