"""What the users of one surface have in common: learning it, keeping it and using it."""
