"""`python -m bpiree_dist` is the `bpiree` command."""

from bpiree_dist.cli import main

if __name__ == "__main__":
    main()
