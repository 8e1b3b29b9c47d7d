"""This package has the command, its config files and its file readers."""
