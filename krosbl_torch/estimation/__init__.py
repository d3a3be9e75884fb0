"""From pilots to channels: the method table, `estimate_channel`, baselines and trained models."""
