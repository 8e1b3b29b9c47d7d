"""This is AdaptiveDPM: `method` has the step, and the rest fit, test and differentiate it."""
