"""Tests on paths that every method shares: their keys, their start, and memory left over."""
