"""Simulate a three-phase feeder through recorded days, and measure what a controller does to it."""
