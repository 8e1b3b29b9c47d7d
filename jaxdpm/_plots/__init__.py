"""These modules draw the pictures that `jaxdpm.plot` exports."""
