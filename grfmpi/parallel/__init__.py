"""MPI and nothing else: layouts, exchanges, replicated arrays, random streams and timers."""
