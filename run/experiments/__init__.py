"""The paper's numerical experiments, one a module; `run/paper` finds them by name.

Each has a docstring whose first line says what it recomputes, and `run(quick, folder)`, which prints
its tables and puts its pictures into `folder`. `quick` asks for small sizes.
"""
