"""Tables, HDF5, meshes and pictures."""
