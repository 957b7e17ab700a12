"""State on a round trip through the checkpoint format."""

from stream_tatsi.formats import checkpoint


def reloaded_state(state):
    snapshot = checkpoint.Encoder().encode(state, {})
    stored = {name: checkpoint.compress(piece) for name, piece in snapshot.pieces.items()}
    return checkpoint.decode(checkpoint.unseal(checkpoint.seal(snapshot.manifest)), stored.get)
