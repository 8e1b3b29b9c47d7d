"""These modules translate JAX's primitives to the intermediate representation."""
