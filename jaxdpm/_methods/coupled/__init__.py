"""These are AdaptiveDPM and DPM for agents that have variables of their own."""
