"""Mass accuracy: measuring the error in m/z, and correcting it."""
