"""`stream-tatsi demo`: an embedded broker, the daemon and a replay."""
