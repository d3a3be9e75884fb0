"""Following a user who moves, from frame to frame. Start at `tracker.py`."""
