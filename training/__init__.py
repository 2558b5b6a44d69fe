"""Fit a policy to days of data."""

from training.fit import train

__all__ = ["train"]
