"""The `stream-tatsi` command. Heavy modules are imported only by the command that needs them."""

import atexit
import gc
import logging
import os
import signal
import sys
from typing import NoReturn

import click

from stream_tatsi.cli import (
    check,
    demo,
    evaluate,
    export,
    forecast,
    health,
    impute,
    notices,
    poll,
    replay,
    run,
    schema,
    sensors,
    simulate,
    state,
)
from stream_tatsi.errors import StreamTatsiError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="stream-tatsi")
def commands() -> None:
    """Fills the gaps in live traffic feeds, and forecasts the next hours."""


for module in (
    run, poll, replay, impute, forecast, evaluate, health, demo, check, simulate, schema, sensors, notices, state,
    export,
):  # fmt: skip
    commands.add_command(module.command)


def _fail(message: str, code: int) -> NoReturn:
    logger = logging.getLogger("stream_tatsi")
    if any(handler.name == "json" for handler in logger.handlers):
        logger.error(message)
    else:
        click.echo(f"Error: {message}", err=True)
    sys.exit(code)


def main() -> None:
    # Our kernels bring their own threads; BLAS's would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and batches of messages make objects by the hundred thousand, and next to none of them form cycles.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that partial files are cleared away
    try:
        commands(prog_name="stream-tatsi")
    except StreamTatsiError as error:
        _fail(str(error), error.exit_code)
    except OSError as error:
        _fail(f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}.", 1)
    except MemoryError:
        _fail("Out of memory. Use fewer sensors, a longer slot or a shorter time.window_days.", 1)
