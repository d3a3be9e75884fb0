"""The default method: one policy over the path layers and the spectrum layers."""
