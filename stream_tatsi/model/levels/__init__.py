"""Lasting changes in a sensor's level, such as roadworks or a new calibration.

The rest of the model sees speeds divided by their sensor's level, so a typical day outlives a change and is there again
when it ends. `evidence.py` tells a change from a queue, `doubt.py` estimates until that is known, `peers.py` asks
the other sensors' changes, and `history.py` keeps the levels. All are logarithms.
"""
