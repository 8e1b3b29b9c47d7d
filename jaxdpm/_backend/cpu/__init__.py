"""This target runs jobs in the lanes of a vector, and on every core."""
