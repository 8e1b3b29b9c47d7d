"""These modules hold a problem, and do the work on it that comes before any step."""
