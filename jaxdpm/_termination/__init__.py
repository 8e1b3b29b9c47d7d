"""The statuses, and the stopping test that a method gets unless it brings its own."""
