"""`python -m pzcatalog` is the command line."""

from pzcatalog.cli import main

if __name__ == "__main__":
    main()
