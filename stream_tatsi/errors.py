"""Expected failures. Each message names the cause and the remedy."""


class StreamTatsiError(Exception):
    """A failure that the command line reports without a traceback."""

    exit_code = 1


class SettingsError(StreamTatsiError, ValueError):
    exit_code = 2


class InputError(StreamTatsiError, ValueError):
    exit_code = 2


class AmbiguousInputError(InputError):
    """The input can mean two things. The message names the setting that settles it."""


class CutShortError(InputError):
    """A document ends before it is whole."""


class StateError(StreamTatsiError):
    """Stored state cannot be used or written."""


class DamagedCheckpointError(StateError):
    """A checkpoint is incomplete or fails its checksum; an earlier one may still serve."""


class BrokerError(StreamTatsiError):
    """Kafka failed, or refused something."""


class RegistryError(StreamTatsiError):
    """The schema registry has given no clear answer. It may later."""


class RegistryRefusedError(RegistryError):
    """It will not do this for us until someone changes something."""


class ShardLostError(StreamTatsiError):
    """Another member has claimed the shard's checkpoints."""
