"""Compiling, running and watching programs, and XLA's faults. Knows no statistics."""
