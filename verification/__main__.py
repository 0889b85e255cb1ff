"""``python -m verification`` is the command ``oog``."""

from verification.cli import main

if __name__ == "__main__":
    main()
