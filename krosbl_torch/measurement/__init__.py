"""What a receiver recorded, and what can be read from it with no model of the channel."""
