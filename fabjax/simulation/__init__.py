"""Sweeps of level and power: their scenarios, stored results, devices and clusters."""
