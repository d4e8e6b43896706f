"""Records what a release gives, in the folder releases: python -m tests.compatibility.record SOURCE

SOURCE is a folder with the release's source. It is imported in place of the checkout.
"""

import argparse
import sys
from pathlib import Path


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    source = parser.parse_args().source.resolve()
    sys.path.insert(0, str(source))
    import cwas_dask as cw
    from tests.compatibility import archive, sessions

    if Path(cw.__file__).parents[1] != source:
        parser.error(f"{source} does not hold cwas_dask. Give the top folder of a release's source.")
    for folder, fill in ((archive.FOLDER, archive.main_study), (archive.FOLDER / "sessions", sessions.write)):
        file = folder / f"{cw.__version__}.tar.xz"
        if file.exists():
            print(f"{file} exists, and a release's record does not change.")
            continue
        archive.write(file, fill)
        print(f"Recorded {cw.__file__} in {file} ({file.stat().st_size:,} bytes)")


if __name__ == "__main__":
    main()
