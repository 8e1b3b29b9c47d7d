"""This package has the statuses, and the stopping test for a method that brings none."""
