"""Finding out why an estimate is probably wrong, so that a warning can name the cause.

Nothing here changes the estimate or its forecast (`predicted_nmse`).
"""
