"""Finding the pieces of tissue in an image, from its spectra."""
