"""Every method is written against `Round`, and may bring its own test and derivative."""
