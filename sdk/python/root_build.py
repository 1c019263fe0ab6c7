"""The build backend of the repository's root, which builds the package in this folder."""

import os
from pathlib import Path

from hatchling import build


def _enter_package(output: str) -> str:
    """Change to this folder, and return a path that still leads to output."""
    absolute = str(Path(output).absolute())
    os.chdir(Path(__file__).parent)
    return absolute


def build_wheel(
    wheel_directory: str, config_settings: object = None, metadata_directory: object = None
) -> str:
    """Build the wheel, and return its name."""
    return build.build_wheel(_enter_package(wheel_directory))


def build_sdist(sdist_directory: str, config_settings: object = None) -> str:
    """Build the sdist, and return its name."""
    return build.build_sdist(_enter_package(sdist_directory))
