"""Result files: HDF5 with an XDMF description beside it."""
