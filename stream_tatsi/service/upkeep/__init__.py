"""What operators do beside the daemon: look at its state, back it up, replace it, and give it notices."""
