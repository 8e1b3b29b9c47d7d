"""These numerical building blocks that know nothing of agents."""
