"""Where checkpoints are kept, and the journal of decisions made since."""
