"""Along the axis: channels, windows and spectra."""
