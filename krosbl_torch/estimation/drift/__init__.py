"""Pilots as a real radio records them: lost and spoilt settings, drift, and power alone."""
