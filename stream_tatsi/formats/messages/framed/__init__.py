"""Messages in the schema registry wire format: a zero byte, a schema's id in four bytes, and the payload."""
