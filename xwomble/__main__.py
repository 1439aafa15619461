"""``python -m xwomble``."""

from xwomble.cli import main

if __name__ == "__main__":
    main()
