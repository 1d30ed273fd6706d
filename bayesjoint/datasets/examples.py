"""The model files that ship with the package."""

from pathlib import Path

from bayesjoint.errors import check_choice

# A wheel has a copy of the repository's models/ here.
_PACKAGED = Path(__file__).with_name("models")
_FOLDER = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "models"


def example_files() -> dict[str, Path]:
    """Give each by its name."""
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def example_file(name: str) -> Path:
    """Find one."""
    check_choice("example", name, example_files())
    return example_files()[name]


def purpose(path: Path) -> str:
    """Give the comment with which one begins."""
    lines = path.read_text(encoding="utf-8").splitlines()
    return " ".join(line.removeprefix("# ") for line in lines if line.startswith("#"))
