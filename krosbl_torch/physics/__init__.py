"""The link: its arrays, its measurement, its noise, and the metrics and bounds of an estimate."""
