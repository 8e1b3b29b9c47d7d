"""These numerical building blocks know nothing of agents."""
