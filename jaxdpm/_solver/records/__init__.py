"""Measures a run, and keeps its history."""
