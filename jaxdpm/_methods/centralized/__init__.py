"""This is the pooled solver. It shares AdaptiveDPM's splits, equilibration, test and derivative."""
