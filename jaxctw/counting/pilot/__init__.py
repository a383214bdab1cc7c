"""The small share of a budget that is spent to choose the steps."""
