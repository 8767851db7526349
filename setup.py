"""Hand the lists in settings.ini to setuptools."""

from configparser import ConfigParser
from pathlib import Path

from setuptools import setup

settings = ConfigParser()
settings.read_string(Path(__file__).with_name("settings.ini").read_text(encoding="utf-8"))


def lines(section: str, key: str) -> list[str]:
    "The entries of one list in settings.ini."
    return settings[section][key].strip().splitlines()


setup(
    install_requires=lines("install", "requirements"),
    extras_require={extra: lines("extras", extra) for extra in settings["extras"]},
    entry_points={"console_scripts": lines("install", "console_scripts")},
)
