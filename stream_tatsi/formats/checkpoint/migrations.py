"""The chain of migrations. A checkpoint of any released format passes through every later step, in order.

A step takes a shard's state as one format stored it and returns it as the next does. It must use nothing
from the engine or the model, which will go on changing after the step has been written. From format 2 on,
the state may be a saved `Imputer`, which has no "topic".
"""

from collections.abc import Callable

from stream_tatsi.formats.checkpoint import from_1, from_2, from_3
from stream_tatsi.numerics.arrays import State

# The first step takes format 1 to format 2.
_STEPS: list[Callable[[State], State]] = [from_1.migrate, from_2.migrate, from_3.migrate]

FORMAT = len(_STEPS) + 1


def migrate(state: State, version: int) -> State:
    for step in _STEPS[version - 1 :]:
        state = step(state)
    return state
