"""The SPDE approach: Whittle–Matérn fields by finite elements."""
