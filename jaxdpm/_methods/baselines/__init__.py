"""These are the methods that the penalty methods are compared with."""
