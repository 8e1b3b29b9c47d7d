"""`make test-gpu` runs these on the card that JAX finds, or without one on the emulation.

They need no CVXPY, pydantic, h5netcdf or openpyxl, and no installed jaxdpm.
"""
