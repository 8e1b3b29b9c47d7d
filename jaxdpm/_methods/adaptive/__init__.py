"""This is AdaptiveDPM: `method` has the step, and the rest fit its metric and penalties."""
