"""These modules plan, describe, store and rank a sweep."""
