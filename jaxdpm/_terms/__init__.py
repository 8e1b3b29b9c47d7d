"""These modules say what a function or a set is, and compute the prox of a sum of them."""
