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


def version() -> str:
    """A checkout need not be installed, so there it comes from the project file."""
    import tomllib
    from importlib import metadata

    if (project := _ROOT / "pyproject.toml").is_file():
        return str(tomllib.loads(project.read_text(encoding="utf-8"))["project"]["version"])
    return metadata.version("prism-safe")
