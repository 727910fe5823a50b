"""The generators, methods and metrics that a config can name. Private to jaxcp.

Each module here holds any of the dictionaries `GENERATORS`, `METHODS` and `METRICS`, which map a
name to a function or a `Plugin`.
"""
