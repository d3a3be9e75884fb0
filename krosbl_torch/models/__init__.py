"""The networks, their one interface, and their checkpoints."""
