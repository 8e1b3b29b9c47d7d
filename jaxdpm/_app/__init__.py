"""The command, its config files and its file readers."""
