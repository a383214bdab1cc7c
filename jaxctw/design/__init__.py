"""Where to simulate: the problem, the budget's shares and the search for steps."""
