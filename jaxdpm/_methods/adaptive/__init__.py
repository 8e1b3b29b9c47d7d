"""AdaptiveDPM: `method` is the step, and the other files are what it fits to the data."""
