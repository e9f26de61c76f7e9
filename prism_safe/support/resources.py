"""The installation: its version, its extras, and its folders, which lie in the package or beside it in a checkout."""

from __future__ import annotations

import shlex
import sys
from pathlib import Path

from prism_safe.support.errors import Error

_PACKAGE = Path(__file__).resolve().parents[1]
_ROOT = _PACKAGE if (_PACKAGE / "grammars").is_dir() else _PACKAGE.parent

GRAMMARS = _ROOT / "grammars"
MODELS = _ROOT / "models"


def bundled_models() -> dict[str, Path]:
    """Return the paths of the bundled models by file name."""
    return {path.name: path for path in sorted(MODELS.glob("*.prism"))}


def version() -> str:
    """Return the package's version. In a checkout, which need not be installed, it comes from the project file."""
    import tomllib
    from importlib import metadata

    if (project := _ROOT / "pyproject.toml").is_file():
        return str(tomllib.loads(project.read_text(encoding="utf-8"))["project"]["version"])
    return metadata.version("prism-safe")


class MissingExtra(Error, ModuleNotFoundError):
    """An optional dependency is not installed. Callers may catch this as either of its base classes."""

    @classmethod
    def of(cls, feature: str, package: str, extra: str) -> MissingExtra:
        """Return the error with a command that installs the checkout's extra, or else the missing package."""
        # An editable install, so that the checkout stays what is imported.
        wanted = ["-e", f"{_ROOT}[{extra}]"] if (_ROOT / "pyproject.toml").is_file() else [package]
        command = shlex.join([sys.executable, "-m", "pip", "install", *wanted])
        return cls(f"{feature} needs {package}; install it with: {command}")
