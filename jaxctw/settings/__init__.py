"""The settings of an estimate: those that the user gave, and the choice of the rest."""
