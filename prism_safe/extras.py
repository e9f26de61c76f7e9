"""The error for an optional dependency that is not installed."""

from __future__ import annotations

import shlex
import sys

from prism_safe.errors import Error
from prism_safe.resources import MODELS


class MissingExtra(Error, ModuleNotFoundError):
    """Callers may look for either kind."""

    @classmethod
    def of(cls, feature: str, package: str, extra: str) -> MissingExtra:
        """It says how to install the extra: from the checkout if there is one, else as the package itself."""
        root = MODELS.parent
        wanted = f"{root}[{extra}]" if (root / "pyproject.toml").is_file() else package
        editable = ["-e"] * (wanted != package)  # so that the checkout stays what is imported
        command = shlex.join([sys.executable, "-m", "pip", "install", *editable, wanted])
        return cls(f"{feature} needs {package}; install it with: {command}")
