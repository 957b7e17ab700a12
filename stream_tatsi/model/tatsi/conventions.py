"""What scikit-learn expects of an estimator. It is imported only when it asks, so it need not be installed."""

import inspect
from typing import Any, Self


class Conventions:
    def _defaults(self) -> dict[str, Any]:
        return {name: one.default for name, one in inspect.signature(type(self)).parameters.items()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """They are checked by the next fit."""
        if unknown := sorted(params.keys() - self._defaults().keys()):
            raise ValueError(f"there is no parameter {unknown[0]!r}; use any of {', '.join(self._defaults())}")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        changed = (f"{name}={value!r}" for name, value in self.get_params().items() if value != self._defaults()[name])
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        takes = InputTags(two_d_array=False, three_d_array=True, allow_nan=True, positive_only=True)
        return Tags(None, TargetTags(required=False), TransformerTags(preserves_dtype=["float32"]), input_tags=takes)
