"""The stopping test and the derivative of `AdaptiveDPM`, in the metric that it has fitted."""
