"""Back-tests: estimates and forecasts scored beside simple methods, and what to conclude from the scores."""
