"""Fit a policy to days of data."""
