"""`python -m jaxqd` is the `jaxqd` command."""

from jaxqd.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
