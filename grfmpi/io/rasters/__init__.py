"""Rasters: GeoTIFF and ESRI ASCII grids, and reading any grid at points."""
