"""Line scans: runs of spectra, from MassHunter, mzMLb or mzML, as an image."""
