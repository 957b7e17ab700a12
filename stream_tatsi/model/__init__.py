"""Arrays in, arrays out: the live step, the refit and hindsight."""
