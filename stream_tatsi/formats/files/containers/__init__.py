"""Opening each kind of file, as a table of text or as a tensor."""
