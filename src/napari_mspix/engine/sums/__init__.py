"""Adding up entries straight from a source: into cells, spectra and counts."""
