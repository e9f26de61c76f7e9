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
    """The bundled models by file name."""
    return {path.name: path for path in sorted(MODELS.glob("*.prism"))}


def version() -> str:
    """A checkout need not be installed, so there it comes from the project file."""
    import tomllib
    from importlib import metadata

    if (project := _ROOT / "pyproject.toml").is_file():
        return str(tomllib.loads(project.read_text(encoding="utf-8"))["project"]["version"])
    return metadata.version("prism-safe")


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
