"""What other days and other sensors say about a speed: profiles, neighbours, kriging and analogs."""
