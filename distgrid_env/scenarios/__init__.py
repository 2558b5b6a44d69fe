"""Recorded days, and the cases that put them on a feeder."""
