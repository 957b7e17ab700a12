"""`stream-tatsi poll`: from a URL or a folder to the input topic. It shares nothing with a daemon but settings."""
