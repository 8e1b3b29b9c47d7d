"""These modules walk, compile and adapt the programs that JAX traces."""
