"""The folders that ship with the package: inside it in a wheel, beside it in a checkout."""

from __future__ import annotations

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
_ROOT = _PACKAGE if (_PACKAGE / "grammars").is_dir() else _PACKAGE.parent

GRAMMARS = _ROOT / "grammars"
MODELS = _ROOT / "models"


def bundled_models() -> dict[str, Path]:
    """The bundled models by file name."""
    return {path.name: path for path in sorted(MODELS.glob("*.prism"))}
