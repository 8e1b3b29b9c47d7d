"""These modules carry the messages between agents."""
