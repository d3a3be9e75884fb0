"""The physical model: arrays, the measurement and its noise, beamforming, metrics and bounds."""
