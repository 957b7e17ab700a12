"""What is published: estimates and forecasts as columns, and the ledger that numbers revisions."""
