"""These are the paper's penalty methods, and their faster relatives."""
