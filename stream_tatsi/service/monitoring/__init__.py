"""Metrics, health and the status page. They read what the polling loop posts, and never wait for it."""
