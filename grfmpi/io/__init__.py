"""Reading and writing files: tables, NetCDF, meshes and HDF5."""
