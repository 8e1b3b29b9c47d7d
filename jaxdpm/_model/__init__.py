"""The model: what a problem is, and how one agent takes its step (5.2)."""
