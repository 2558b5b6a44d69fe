"""Bundled feeders, cases and measurements. README.md here gives their sources and licences."""

from pathlib import Path

DATA_DIR = Path(__file__).parent
