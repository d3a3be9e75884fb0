"""From received pilots to channel estimates.

Read `call.py` first, which holds `estimate_channel`. It looks up a method in `methods.py`, and runs
that method through the steps of `pipeline.py`. The default method is in `auto.py`.
"""
