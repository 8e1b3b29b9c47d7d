"""These modules read a TOML config and do what it asks."""
