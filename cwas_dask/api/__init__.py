"""The public function of each method: its keywords, their defaults and its documentation.

A function only passes its arguments on, as ``locals()``, to the method's declaration in `cwas_dask.methods`. The
declaration's fields make the command's flags, and tests/test_api.py holds the functions, fields and flags together.
"""
