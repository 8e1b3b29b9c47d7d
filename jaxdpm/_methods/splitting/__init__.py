"""Holds what AdaptiveDPM, Centralized and the coupled methods share in how they step."""
