"""The transform T, lifted or spline, and the pattern it gives."""
