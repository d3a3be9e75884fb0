"""Naming the cause of a doubtful estimate. Nothing here changes an answer or a forecast."""
