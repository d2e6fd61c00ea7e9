"""Print the package's requirements, each held to the lowest version that setup.cfg declares."""

import configparser
import re
from pathlib import Path

settings = configparser.ConfigParser()
settings.read(Path(__file__).resolve().parents[2] / "setup.cfg")
for requirement in settings["options"]["install_requires"].split():
    print(re.sub(r">=([0-9.]+).*", r"==\1", requirement))
