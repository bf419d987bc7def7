"""Ion images, spectra, the ion index and the cache, computed from any source's blocks."""
