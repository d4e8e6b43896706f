"""`python -m cwas_dask`, the same as `cwas`."""

from cwas_dask.cli.main import main

if __name__ == "__main__":
    main()
