"""`python -m fgraph` is the `fgraph` command."""

from fgraph.workflows.cli import main

if __name__ == "__main__":
    main()
