"""The commands: config in, objects out."""
