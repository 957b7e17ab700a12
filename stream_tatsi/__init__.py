"""Fills the gaps in live traffic feeds, and forecasts the next hours."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stream_tatsi.api.frames import evaluate, forecast, health, impute
    from stream_tatsi.api.imputer import Imputer
    from stream_tatsi.api.plots import plot
    from stream_tatsi.model.tatsi import Tatsi
    from stream_tatsi.settings import Settings

__version__ = "0.4.0"
__all__ = ["Imputer", "Settings", "Tatsi", "evaluate", "forecast", "health", "impute", "plot"]

_HOMES = dict.fromkeys(__all__, "api.frames")
_HOMES |= {"Imputer": "api.imputer", "Settings": "settings", "Tatsi": "model.tatsi", "plot": "api.plots"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `stream-tatsi --help` does not wait for Numba.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
