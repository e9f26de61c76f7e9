"""`python -m prism_safe` is `prism-safe`."""

from prism_safe.cli.main import main

if __name__ == "__main__":
    main()
