"""Arrays, channel models, pilots, bases and metrics: radio, with no solver."""
