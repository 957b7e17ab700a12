"""One shard in a member's hands: reading, deciding, publishing, committing, and taking it over."""
