"""Qt: the two docks, the dialogs, and the parts that they share."""
