"""`python -m cdgeo` is the `cdgeo` command."""

from cdgeo.cli import main

if __name__ == "__main__":
    main()
