"""The next hours. A forecast starts as the estimate for a blackout, and a corrector of its own improves on that."""
