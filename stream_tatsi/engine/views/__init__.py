"""What can be asked of an engine. Nothing here changes it."""
