"""HDF5, for the formats that are stored in it: opening files, and threaded input and output."""
