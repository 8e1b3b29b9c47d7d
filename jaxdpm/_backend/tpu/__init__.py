"""This is a Pallas kernel that keeps runs on a TPU's chip for a block of steps.

`block` cuts the method's own step, as traced, down to what changes, and `tpu` launches it.
"""
