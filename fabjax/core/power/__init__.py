"""This package computes critical values, and the power of each test."""
