"""NetCDF by the CF conventions, through the optional package netCDF4."""
