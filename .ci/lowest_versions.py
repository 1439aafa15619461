"""Print each dependency in pyproject.toml, pinned to the lowest version that it allows."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    if ">=" not in requirement:
        sys.exit(f"{requirement} has no lowest version in pyproject.toml; give it one with >=")
    print(requirement.replace(">=", "=="))
