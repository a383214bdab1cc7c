"""The estimators, one a folder, behind one protocol. None imports another."""
