"""The example method of CONTRIBUTING.md, and its row in the table of methods.

`python -m tests.conformance.example` is the command `cwas`, with the example in its table of methods.
"""

import re
from dataclasses import replace
from pathlib import Path

from cwas_dask import catalogue
from cwas_dask.cli.main import main

_GUIDE = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text("utf-8")
SOURCE, _ROW = re.findall(r"(?s)```python\n(.*?)```", _GUIDE.partition("## Adding a method")[2])[:2]
((NAME, _ENTRY),) = eval("{" + _ROW + "}", {"Entry": catalogue.Entry}).items()
ENTRY = replace(_ENTRY, declaration=_ENTRY.declaration.replace("cwas_dask.methods.nodewise", "tests.conformance"))

if __name__ == "__main__":
    catalogue.METHODS[NAME] = ENTRY
    main()
