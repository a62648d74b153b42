"""The metadata are in pyproject.toml. The presets in options/ go inside the package."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["petsc_auxflow*"]), "petsc_auxflow.preset_files"],
    package_dir={"petsc_auxflow.preset_files": "options"},
    package_data={"petsc_auxflow.preset_files": ["*.opts"], "": ["*.c", "*.h"]},
)
